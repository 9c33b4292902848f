"""From features to guessed labels, and to the images that are worth a true one. Rows are images."""

import numpy as np
import torch
from scipy import sparse

_NEIGHBOURS, _REACH, _SWEEPS = 10, 0.98, 150
_CANDIDATES = 10  # for each image to choose


def _directions(features: np.ndarray) -> np.ndarray:
    centred = features - features.mean(0)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-12)


def _graph(features: np.ndarray) -> sparse.csr_array:
    """Each image joined to its nearest neighbours by cosine, with a symmetric normalisation."""
    unit, count = torch.from_numpy(_directions(features)), min(_NEIGHBOURS + 1, len(features))
    nearest = [(some @ unit.T).topk(count) for some in unit.split(512)]
    cosines, others = (torch.cat(parts)[:, 1:].numpy().ravel() for parts in zip(*nearest, strict=True))
    links = sparse.csr_array(
        (cosines.clip(0) ** 3 + 1e-6, (np.arange(len(unit)).repeat(count - 1), others)), (len(unit),) * 2
    )
    links = links + links.T
    scale = sparse.diags_array(links.sum(1) ** -0.5)
    return scale @ links @ scale


def spread(features: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """Label propagation (Zhou et al. 2004) from the first rows, which have these labels, to the others.

    Every class sends out the same total, so that one with more labels, or better placed ones, does not flood the rest.
    Nothing asks that the classes end up equally large. A row that no label reaches is all zeros.
    """
    graph, scores = _graph(features), np.zeros((len(features), classes))
    scores[np.arange(len(labels)), labels] = 1
    seeds = scores
    for _ in range(_SWEEPS):
        scores = _REACH * (graph @ scores) + seeds
    scores = scores[len(labels) :] / scores[len(labels) :].sum(0).clip(1e-300)
    return scores / scores.sum(1, keepdims=True).clip(1e-300)


def margins(scores: np.ndarray) -> np.ndarray:
    """How far each row's first class is ahead of its second."""
    return np.diff(np.partition(scores, -2)[:, -2:])[:, 0]


def surest(scores: np.ndarray, share: float) -> list[np.ndarray]:
    """For each class, that share of the rows that it leads in. They are sorted, so rounding cannot reorder them."""
    margin, first = margins(scores), scores.argmax(1)
    order = np.argsort(-margin, kind="stable")[: np.count_nonzero(margin)]
    members = [order[first[order] == number] for number in range(scores.shape[1])]
    return [np.sort(rows[: int(np.ceil(share * len(rows)))]) for rows in members]


def worth_labelling(features: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """Among the least sure rows, each next one is that which is like the most of those that none so far is like."""
    doubt = 1 - margins(probabilities)
    rows = np.argsort(-doubt, kind="stable")[: _CANDIDATES * count]
    unit = _directions(features)[rows]
    likeness, covered, chosen = (unit @ unit.T + 1) * doubt[rows], np.zeros(len(rows)), list[int]()
    for _ in range(min(count, len(rows))):
        gains = (likeness - covered).clip(0).sum(1)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        covered = np.maximum(covered, likeness[chosen[-1]])
    return rows[chosen]
