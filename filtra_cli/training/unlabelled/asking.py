"""Asking the user for the labels that would help most."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.data.cache.loaded import UnlabelledSet
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.tables import to_label
from filtra_cli.machine.ranks import Ranks
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.training.unlabelled.features import features_and_probabilities, one_copy
from filtra_cli.training.unlabelled.guessing import worth_labelling

_MAX_DRAWN = 100  # Images on the contact sheet.
_FIRST_LINE = 2  # Of the table, below its header.


class _Request(NamedTuple):
    """A line of to-label.csv, whose `label` the user is to fill in."""

    path: str
    label: str
    guess: str
    probability: float


def _requests(network: Network, unlabelled: UnlabelledSet, rows: np.ndarray) -> list[_Request]:
    _, probabilities = features_and_probabilities(network, unlabelled.images, rows, Ranks())
    requests = []
    for row, by_class in zip(rows.tolist(), probabilities, strict=True):
        guess = network.spec.classes[by_class.argmax()]
        requests.append(_Request(unlabelled.names[row], "", guess, round(float(by_class.max()), 3)))
    return requests


def _draw_contact_sheet(network: Network, images: np.ndarray, requests: list[_Request], path: Path) -> None:
    from filtra_cli.plots.sheets import Example, draw_examples

    examples = []
    for line, (image, request) in enumerate(zip(images, requests, strict=True), _FIRST_LINE):
        file_name = request.path.rpartition("/")[2]
        examples.append(Example(image, (f"{line}: {request.guess}?", file_name)))
    title = f"Images to label, each with its line in {to_label.NAME} and the guess"
    draw_examples(examples, network.spec, title, path)


def ask_for_labels(network: Network, unlabelled: UnlabelledSet, folder: Path, ranks: Ranks) -> None:
    """Write to-label.csv and its contact sheet. The table ends with the labels that were given before."""
    all_rows = np.arange(len(unlabelled))
    features, probabilities = features_and_probabilities(one_copy(network), unlabelled.images, all_rows, ranks)
    if not ranks.leads:
        return
    path = folder / to_label.NAME
    if not to_label.may_replace(path):
        warn(f"{path} has labels or changes in it, and is left as it is.")
        return

    rows = worth_labelling(features, probabilities, network.config.train.to_label)
    requests = _requests(network, unlabelled, rows)
    earlier_labels = [(name, label, "", "") for name, label in unlabelled.labelled.items()]
    to_label.write(path, [*requests, *earlier_labels])
    images = to_unit(unlabelled.images[rows[:_MAX_DRAWN]]).numpy()
    _draw_contact_sheet(network, images, requests[:_MAX_DRAWN], path.with_suffix(".png"))
    warn(
        f"{path} lists {len(rows):,} image(s) to label next. Fill in its column 'label', and pass it as --more-labels."
    )
