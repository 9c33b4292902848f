"""What a sweep's folders say of its runs, and the one progress display for all of them."""

import sys
from collections.abc import Sequence
from typing import Any, final

from tqdm import tqdm

from filtra_cli.messages import escape_controls
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.tools.sweep.plan import PlannedRun
from filtra_cli.tools.sweep.worker import ERROR_PREFIX
from filtra_cli.training.launch import stored_result

_WARNING_PREFIX = "Warning: "
_MAX_RUNS_IN_BAR = 8  # The steps of more would not fit on a line.


def _last_step(run: PlannedRun) -> str:
    """The step of the last row of the run's metrics.csv, or 0."""
    try:
        step = run.folder.metrics.read_text().splitlines()[-1].partition(",")[0]
    except (OSError, IndexError):
        return "0"
    return step if step.isdigit() else "0"


def _score_text(run: PlannedRun) -> str:
    result = stored_result(run.folder)
    primary = primary_metric_of(run.config)
    if result["samples"]:
        return f"test {primary.name} {primary.show(result[primary.metric])}"
    return f"validation {primary.name} {primary.show(result[f'val_{primary.metric}'])}"


def _log_size(run: PlannedRun) -> int:
    return run.log.stat().st_size if run.log.exists() else 0


@final
class Tracker:
    """Knows each run's status, and shows the progress: a bar on a terminal, and a line as each run ends."""

    def __init__(self, runs: Sequence[PlannedRun]) -> None:
        self._runs = runs
        self._problems: dict[str, str | None] = {}  # By the name of each run that has ended.
        for run in runs:
            if run.folder.result.exists():
                self._problems[run.name] = stored_result(run.folder).get("problem")
        self._earlier_log_sizes = {run.name: _log_size(run) for run in runs}
        self._shown_warnings: set[str] = set()
        self._bar: tqdm[Any] | None = None

    @property
    def pending(self) -> list[PlannedRun]:
        return [run for run in self._runs if run.name not in self._problems]

    def rows(self) -> list[dict[str, Any]]:
        """What `sweep --json` prints."""
        rows = []
        for run in self._runs:
            problem = self._problems.get(run.name)
            status = "planned"
            if run.name in self._problems:
                status = "failed" if problem else "done"
            rows.append({"run": str(run.folder.path), "status": status, "settings": run.settings, "problem": problem})
        return rows

    def __enter__(self) -> "Tracker":
        ended = len(self._problems)
        self._bar = tqdm(desc="sweep", total=len(self._runs), initial=ended, unit="run", leave=False, disable=None)
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show_running(self, runs: Sequence[PlannedRun]) -> None:
        if self._bar is not None and not self._bar.disable:
            steps = ", ".join(_last_step(run) for run in runs[:_MAX_RUNS_IN_BAR])
            self._bar.set_postfix_str(f"{len(runs)} running, at step {steps}" if runs else "waiting")

    def say(self, line: str) -> None:
        tqdm.write(escape_controls(line), file=sys.stderr)

    def record_end(self, run: PlannedRun, silent_cause: str) -> None:
        """Record that a run's process is over. `silent_cause` is the problem if it left no result and no error."""
        lines = self._new_log_lines(run)
        for line in lines:
            if line.startswith(_WARNING_PREFIX) and line not in self._shown_warnings:
                self._shown_warnings.add(line)
                self.say(line)

        if run.folder.result.exists():
            problem = stored_result(run.folder).get("problem")
        else:
            errors = [line.removeprefix(ERROR_PREFIX) for line in lines if line.startswith(ERROR_PREFIX)]
            problem = f"{errors[-1] if errors else silent_cause} See {run.log}."
        self._problems[run.name] = problem

        outcome = f"failed. {problem}" if problem else _score_text(run)
        self.say(f"[{len(self._problems)}/{len(self._runs)}] {run.name}: {outcome}")
        if self._bar is not None:
            self._bar.update()

    def _new_log_lines(self, run: PlannedRun) -> list[str]:
        """What the run has printed since this sweep began."""
        if not run.log.exists():
            return []
        new_bytes = run.log.read_bytes()[self._earlier_log_sizes[run.name] :]
        return new_bytes.decode("utf-8", "replace").splitlines()
