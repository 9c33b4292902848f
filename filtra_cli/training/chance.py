"""Noticing that a network has learned nothing."""

from filtra_cli.data.cache.loaded import Split
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.scoring import score
from filtra_cli.training.loop import Loop

_MIN_STEPS = 160  # The shortest run that a preset plans. A shorter one is a trial, of which nothing is expected.
_HALF_WAY = 0.5  # From guessing to perfect answers.


def _is_full_run(loop: Loop) -> bool:
    return loop.total_steps == loop.planned_steps and loop.total_steps >= _MIN_STEPS


def chance_problem(loop: Loop, test: Score | None) -> str | None:
    """What to tell the user if a full run ended at chance, and otherwise `None`.

    That is if the 95% interval reaches to guessing, and not half-way from there to perfect. The held-out images
    decide. If they are too few to, the training images do. Every rank must call this.
    """
    level = loop.task.chance_level()
    if level is None or not _is_full_run(loop):
        return None
    data = loop.data
    splits: list[tuple[str, Split, Score | None]] = [("training", data.train, None)]
    if test is not None:
        splits.insert(0, ("test", data.test, test))
    elif len(data.val) > 0:
        splits.insert(0, ("validation", data.val, None))

    for name, split, known_score in splits:
        result = known_score or score(loop.stepper.ema_model, split, ranks=loop.ranks)
        value = result.metrics[level.key]
        if value is None:
            return None
        guessing = level.guessing(result.metrics)
        interval = loop.task.intervals(result.records, split.groups).get(level.key)
        skills = [(end - guessing) / (level.perfect - guessing) for end in interval or [value]]
        if min(skills) > (0 if interval else _HALF_WAY):
            return None
        if interval and max(skills) < _HALF_WAY:
            return (
                f"The run ended at chance: {level.name} of {value:.1f}{level.unit} on {len(split):,} {name} images, "
                f"where guessing gives {guessing:.1f}{level.unit}. {level.likely_causes}"
            )
    return None
