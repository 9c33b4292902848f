"""Saying how long a run has left, where no progress bar can."""

import statistics
import sys
from itertools import pairwise

from tqdm import tqdm

from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config

FIRST_LINE_SECONDS = 30.0  # Soon enough that a job's log shows it to be alive.
LATER_LINE_SECONDS = 300.0  # Seldom enough that a long run does not flood that log.
LONG_RUN_SECONDS = 2 * 3600  # With this long to go, the user is told how to stop or shorten the run.
_MAX_IN_ONE_UNIT = 100  # From so many seconds or minutes on, a duration is given in the next unit.
_MIN_STEP_SECONDS = 1e-9  # A coarse clock may give a step no time at all.


def _duration_text(seconds: float) -> str:
    if seconds < _MAX_IN_ONE_UNIT:
        return f"{seconds:.0f} seconds"
    if seconds / 60 < _MAX_IN_ONE_UNIT:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.1f} hours"


def _speed_text(step_seconds: float) -> str:
    if step_seconds > 1:
        return f"{step_seconds:.2f} seconds a step"
    return f"{1 / max(step_seconds, _MIN_STEP_SECONDS):.1f} steps a second"


def _how_to_shorten(config: Config) -> str:
    fast_preset = f"{config.paper.cell}-fast"
    if fast_preset in preset_names() and fast_preset != config.preset:
        return f"--preset {fast_preset} fills the same cell of the table much sooner."
    return "--epochs or --max-steps makes a run shorter."


class Pace:
    """Estimates the time left, warns once of a long run, and with `print_lines` prints the estimate now and then.

    `step` and `seconds` are the run's own counts, so time spent suspended does not slow the estimate.
    """

    def __init__(self, config: Config, total_steps: int, step: int, seconds: float, print_lines: bool) -> None:
        self._config = config
        self._total_steps = total_steps
        self._print_lines = print_lines
        self._start_step = step
        self._start_seconds = seconds
        self._next_estimate_at = seconds + FIRST_LINE_SECONDS
        self._step_ends = [seconds]  # Kept only until the first estimate.
        self._has_estimated = False
        self._has_warned = False

    def _step_seconds(self, step: int, seconds: float) -> float:
        """The mean time of a step. At first it is the median, since a cold start would swamp so short a mean."""
        if self._has_estimated:
            return (seconds - self._start_seconds) / (step - self._start_step)
        return statistics.median_low(end - start for start, end in pairwise(self._step_ends))

    def update(self, step: int, seconds: float) -> None:
        """Call it after each step."""
        if not self._has_estimated:
            self._step_ends.append(seconds)
        if seconds < self._next_estimate_at or step == self._total_steps:
            return
        step_seconds = self._step_seconds(step, seconds)
        self._has_estimated = True
        self._next_estimate_at = seconds + LATER_LINE_SECONDS

        seconds_left = step_seconds * (self._total_steps - step)
        time_left = _duration_text(seconds_left)
        if self._print_lines:
            line = f"step {step}/{self._total_steps}: {_speed_text(step_seconds)}, about {time_left} left"
            print(line, file=sys.stderr, flush=True)
        if seconds_left >= LONG_RUN_SECONDS and not self._has_warned:
            self._has_warned = True
            advice = f"It can be stopped, and resumed with --resume. {_how_to_shorten(self._config)}"
            tqdm.write(f"Warning: This run needs about {time_left} more. {advice}", file=sys.stderr)
