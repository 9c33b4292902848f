"""Asking the user for the labels that would help most."""

from pathlib import Path

import numpy as np

from filtra_cli.data.cache.loaded import UnlabelledSet
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.tables import to_label
from filtra_cli.machine.ranks import Ranks
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.training.unlabelled.features import look_at, one_copy
from filtra_cli.training.unlabelled.guessing import worth_labelling

_MOST_DRAWN = 100


def ask(network: Network, pool: UnlabelledSet, folder: Path, ranks: Ranks) -> None:
    """Write to-label.csv and its contact sheet. The table ends with the labels that were given before."""
    from filtra_cli.plots.sheets import Example, draw_examples

    rows = worth_labelling(
        *look_at(one_copy(network), pool.images, np.arange(len(pool)), ranks), network.config.train.to_label
    )
    if not ranks.leads:
        return
    if not to_label.may_replace(path := folder / to_label.NAME):
        warn(f"{path} has labels or changes in it, and is left as it is.")
        return
    probabilities = look_at(network, pool.images, rows, Ranks())[1]
    guesses = [
        (pool.names[row], "", network.spec.classes[own.argmax()], round(float(own.max()), 3))
        for row, own in zip(rows.tolist(), probabilities, strict=True)
    ]
    to_label.write(path, [*guesses, *((name, label, "", "") for name, label in pool.labelled.items())])
    examples = [
        Example(image, (f"{line}: {guess}?", name.rpartition("/")[2]))
        for line, (image, (name, _, guess, _)) in enumerate(
            zip(to_unit(pool.images[rows[:_MOST_DRAWN]]).numpy(), guesses, strict=False), 2
        )
    ]
    draw_examples(
        examples,
        network.spec,
        f"Images to label, each with its line in {to_label.NAME} and the guess",
        path.with_suffix(".png"),
    )
    warn(
        f"{path} lists {len(rows):,} image(s) to label next. Fill in its column 'label', and pass it as --more-labels."
    )
