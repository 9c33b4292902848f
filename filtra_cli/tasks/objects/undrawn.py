"""Telling from a trained network that most of the objects were not drawn.

If a fraction of the objects is drawn, and the others look the same, a network learns to give each about that
probability (Elkan and Noto, 2008). It then finds next to nothing. Unlike one that has merely not learned, it finds
the drawn objects at a lower threshold, among many more that are just as probable.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.errors import InputError
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.channels import INSIDE
from filtra_cli.tasks.objects.decoding import decode, mean_probabilities, renumbered
from filtra_cli.tasks.objects.matching import match, match_by_position

_MIN_DRAWN = 5  # fewer objects tell nothing
_MAX_FOUND = 1 / 3  # of the drawn objects. A network that finds more is weak, and its score says so
_MIN_RECOGNISED = 0.5  # of the drawn objects, which must be among the lookalikes
_MIN_LOOKALIKES = 1.5  # for each drawn object
_LIKE = 0.5  # a lookalike has at least this fraction of the drawn objects' median area and probability
_TINY = 1e-6  # keeps a logit finite


def _lookalikes(fields: np.ndarray, truth: np.ndarray, rules: ObjectRules) -> np.ndarray:
    """A label image of the objects that are about as probable and as large as the drawn ones."""
    last_id = int(truth.max())
    areas = measuring.areas(truth, last_id)
    probability = np.median(mean_probabilities(truth, last_id, fields)[areas > 0])
    lowered = fields.copy()
    lowered[INSIDE] -= special.logit(max(_TINY, _LIKE * probability))
    ids = decode(lowered, replace(rules, least_probability=0))
    return renumbered(ids, measuring.areas(ids, int(ids.max())) >= _LIKE * np.median(areas[areas > 0]))


def require_most_drawn(examples: Iterable[tuple[np.ndarray, np.ndarray]], rules: ObjectRules) -> None:
    """Each example is the network's fields on an image that has objects, and its true label image."""

    def matched(truth: np.ndarray, prediction: np.ndarray) -> tuple[int, int, int]:
        """The numbers of pairs, of true objects and of predicted ones."""
        matches = match_by_position(truth, prediction, rules) if rules.dot_radius else match(truth, prediction)
        return len(matches.true), *matches.counts

    totals: Counter[str] = Counter()
    for fields, truth in examples:
        found, drawn, _ = matched(truth, decode(fields, rules))
        recognised, _, lookalikes = matched(truth, _lookalikes(fields, truth, rules))
        totals.update(drawn=drawn, found=found, recognised=recognised, lookalikes=lookalikes)

    drawn = totals["drawn"]
    finds_little = totals["found"] < _MAX_FOUND * drawn
    has_learned = totals["recognised"] >= _MIN_RECOGNISED * drawn
    if drawn >= _MIN_DRAWN and finds_little and has_learned and totals["lookalikes"] >= _MIN_LOOKALIKES * drawn:
        raise InputError(
            f"Most objects seem not to be drawn. Where {drawn:,} are, the network sees {totals['lookalikes']:,} that "
            f"look the same. It was taught that those are background, so it finds only {totals['found']:,} of the "
            "drawn ones. Train again with --partial. If all are drawn, train for longer or lower data.min_probability."
        )
