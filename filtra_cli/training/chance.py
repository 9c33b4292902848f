"""Noticing that a classifier has learned nothing, and naming the symmetry that may be to blame."""

from typing import NamedTuple

from filtra_cli.config.schema import Config
from filtra_cli.data.cache.loaded import Split
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.scoring import score
from filtra_cli.training.loop import Loop

_MIN_STEPS = 160  # The shortest run that a preset plans. A shorter one is a trial, of which nothing is expected.
_METRIC = "balanced_accuracy"  # Its chance level is the same, however unequal the classes are.


class _Evidence(NamedTuple):
    """The balanced accuracy on one split with its 95% interval, and that of guessing. All are in percent."""

    accuracy: float
    low: float
    high: float
    chance: float

    @property
    def beats_chance(self) -> bool:
        return self.low > self.chance

    @property
    def is_at_chance(self) -> bool:
        """Whether chance fits, and the images are enough to rule out a score half-way from chance to perfect."""
        return not self.beats_chance and self.high < (self.chance + 100) / 2


def _evidence(loop: Loop, split: Split, known_score: Score | None = None) -> _Evidence:
    result = known_score or score(loop.stepper.ema_model, split, ranks=loop.ranks)
    low, high = loop.task.intervals(result.records, split.groups)[_METRIC]
    return _Evidence(result.metrics[_METRIC], low, high, chance=100 / len(result.metrics["recall"]))


def _is_full_run(loop: Loop) -> bool:
    return loop.total_steps == loop.planned_steps and loop.total_steps >= _MIN_STEPS


def _likely_causes(config: Config) -> str:
    group = config.model.group
    sentences = []
    remedies = []
    if group.startswith("d"):
        remedies.append(f"--set model.group=c{group[1:]}")
    if config.augment.mirror:
        remedies.append("--set augment.mirror=off")
    if remedies:
        sentences.append(
            "This run treats an image and its mirror image alike. If a flip changes the class, as it does for "
            f"left- and right-handed things, train with {' '.join(remedies)}."
        )
    if config.augment.rotate or config.augment.quarter_turns or group[1:] != "1":
        sentences.append("Classes that differ only by a rotation cannot be told apart: that is --task direction.")
    sentences.append("Otherwise check the labels, with `filtra inspect`.")
    return " ".join(sentences)


def chance_problem(loop: Loop, test: Score | None) -> str | None:
    """What to tell the user if a full run of a classifier ended at chance, and otherwise `None`.

    The held-out images decide. If they are too few to, the training images do. Every rank must call this.
    """
    if not loop.task.has_balanced_accuracy or not _is_full_run(loop):
        return None
    data = loop.data
    splits: list[tuple[str, Split, Score | None]] = [("training", data.train, None)]
    if test is not None:
        splits.insert(0, ("test", data.test, test))
    elif len(data.val) > 0:
        splits.insert(0, ("validation", data.val, None))

    for name, split, known_score in splits:
        evidence = _evidence(loop, split, known_score)
        if evidence.beats_chance:
            return None
        if evidence.is_at_chance:
            return (
                f"The run ended at chance: a balanced accuracy of {evidence.accuracy:.1f}% on {len(split):,} {name} "
                f"images, where guessing gives {evidence.chance:.1f}%. {_likely_causes(loop.config)}"
            )
    return None
