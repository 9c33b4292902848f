"""Saying how long a run has left, where no progress bar can."""

import statistics
import sys
from itertools import pairwise

from tqdm import tqdm

from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config

FIRST_SECONDS, THEN_SECONDS = 30.0, 300.0  # until the first line, and between the later ones
LONG_SECONDS = 2 * 3600


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


def _shortcut(config: Config) -> str:
    fast = f"{config.paper.cell}-fast"
    if fast in preset_names() and fast != config.preset:
        return f"--preset {fast} fills the same cell of the table much sooner."
    return "--epochs or --max-steps makes a run shorter."


class Pace:
    """`step` and `seconds` are the run's own counts, so time spent suspended does not slow the estimate.

    The first estimate takes the median step, since cold first steps or one validation would swamp so short a mean.
    """

    def __init__(self, config: Config, total: int, step: int, seconds: float, lines: bool) -> None:
        self.config, self.total, self.lines = config, total, lines
        self._start, self._due, self._warned = (step, seconds), seconds + FIRST_SECONDS, False
        self._first: list[float] | None = [seconds]  # when each step ended, until the first estimate

    def note(self, step: int, seconds: float) -> None:
        if self._first is not None:
            self._first.append(seconds)
        if seconds < self._due or step == self.total:
            return
        self._due, each = seconds + THEN_SECONDS, (seconds - self._start[1]) / (step - self._start[0])
        if self._first is not None:
            each, self._first = statistics.median_low(b - a for a, b in pairwise(self._first)), None
        left = each * (self.total - step)
        if self.lines:
            speed = f"{each:.2f} seconds a step" if each > 1 else f"{1 / max(each, 1e-9):.1f} steps a second"
            print(f"step {step}/{self.total}: {speed}, about {duration(left)} left", file=sys.stderr, flush=True)
        if left >= LONG_SECONDS and not self._warned:
            self._warned = True
            advice = f"It can be stopped, and resumed with --resume. {_shortcut(self.config)}"
            tqdm.write(f"Note: This run needs about {duration(left)} more. {advice}", file=sys.stderr)
