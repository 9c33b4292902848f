"""From features to pseudo-labels, and to the images that are worth a true label.

Features are shaped (image, feature), and scores and probabilities (image, class).
"""

import math

import numpy as np
import torch
from scipy import sparse

_NEIGHBOURS = 10  # Of each image in the graph.
_SIMILARITY_POWER = 3  # An edge weighs this power of its cosine, which favours the nearest neighbours.
_MIN_EDGE_WEIGHT = 1e-6  # Keeps every image's degree above zero.
_SEARCH_BATCH = 512  # Images whose neighbours are sought at once, which bounds the memory.
_ALPHA = 0.98  # Label propagation's α: the fraction of a score that survives one edge.
_PROPAGATION_STEPS = 150  # Longer paths would count for less than 0.98¹⁵⁰, or 5%.
_CANDIDATES_PER_CHOICE = 10  # Uncertain images that are considered for each one to label.
_MIN_NORM = 1e-12  # These two keep zeros from being divided by zero.
_MIN_SCORE_SUM = 1e-300


def _unit_features(features: np.ndarray) -> np.ndarray:
    """The features, centred and scaled to length one, so that their products are cosine similarities."""
    centred = features - features.mean(0)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(_MIN_NORM)


def _neighbour_graph(features: np.ndarray) -> sparse.csr_array:
    """The symmetrically normalised adjacency matrix of the k-nearest-neighbour graph, by cosine similarity."""
    count = len(features)
    neighbours = min(_NEIGHBOURS, count - 1)
    unit = torch.from_numpy(_unit_features(features))
    # An image's best match is the image itself, so one more is sought, and the first is dropped.
    matches = [(batch @ unit.T).topk(neighbours + 1) for batch in unit.split(_SEARCH_BATCH)]
    cosines = torch.cat([match.values[:, 1:] for match in matches]).numpy().ravel()
    targets = torch.cat([match.indices[:, 1:] for match in matches]).numpy().ravel()
    sources = np.arange(count).repeat(neighbours)

    weights = cosines.clip(0) ** _SIMILARITY_POWER + _MIN_EDGE_WEIGHT
    directed = sparse.csr_array((weights, (sources, targets)), (count, count))
    adjacency = directed + directed.T
    normaliser = sparse.diags_array(adjacency.sum(1) ** -0.5)
    return normaliser @ adjacency @ normaliser


def propagate_labels(features: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """Label propagation (Zhou et al. 2004) from the first images, which have `labels`. Returns the others' scores.

    Every class sends out the same total, so that one with more labels, or better placed ones, does not flood the rest.
    Nothing asks that the classes end up equally large. An image that no label reaches has scores of zero.
    """
    graph = _neighbour_graph(features)
    one_hot = np.zeros((len(features), classes))
    one_hot[np.arange(len(labels)), labels] = 1
    scores = one_hot
    for _ in range(_PROPAGATION_STEPS):
        scores = _ALPHA * (graph @ scores) + one_hot

    unlabelled = scores[len(labels) :]
    balanced = unlabelled / unlabelled.sum(0).clip(_MIN_SCORE_SUM)
    return balanced / balanced.sum(1, keepdims=True).clip(_MIN_SCORE_SUM)


def _margins(scores: np.ndarray) -> np.ndarray:
    """How far each image's best class is ahead of its second best."""
    partitioned = np.partition(scores, -2)
    return partitioned[:, -1] - partitioned[:, -2]


def most_confident(scores: np.ndarray, fraction: float) -> list[np.ndarray]:
    """For each class, that fraction of the images that it leads in, taking the widest margins.

    The indices are sorted, so that rounding cannot reorder them.
    """
    margins = _margins(scores)
    best_classes = scores.argmax(1)
    ranked = np.argsort(-margins, kind="stable")
    ranked = ranked[margins[ranked] != 0]  # A tie is no guess.
    confident = []
    for class_index in range(scores.shape[1]):
        members = ranked[best_classes[ranked] == class_index]
        confident.append(np.sort(members[: math.ceil(fraction * len(members))]))
    return confident


def worth_labelling(features: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` images, by greedy facility location over the most uncertain ones."""
    uncertainty = 1 - _margins(probabilities)
    candidates = np.argsort(-uncertainty, kind="stable")[: _CANDIDATES_PER_CHOICE * count]
    unit = _unit_features(features)[candidates]
    # How well each candidate (row) stands for each other one (column), weighted by the latter's uncertainty.
    similarity = (unit @ unit.T + 1) * uncertainty[candidates]

    coverage = np.zeros(len(candidates))
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        gains = (similarity - coverage).clip(0).sum(1)
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        coverage = np.maximum(coverage, similarity[best])
    return candidates[chosen]
