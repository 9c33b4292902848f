"""Printing. Results go to standard output and everything else to standard error; users' text stays text."""

import json
import shlex
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from filtra_cli.messages import escape_controls
from filtra_cli.tasks.info import PrimaryMetric
from filtra_cli.tasks.registry import TASK_INFOS, TASKS
from filtra_cli.text import write_csv

MAX_TABLE_ROWS = 50  # about one screen; --json has the rest
_PIPE_WIDTH = 10_000  # so wide that a pipe gets whole lines


def plain(value: object, style: str = "") -> Text:
    """Text that neither rich nor the terminal will interpret."""
    return Text(escape_controls(value), style)


def _console(stderr: bool) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def say(message: str, style: str = "") -> None:
    """Print a result, on standard output."""
    _console(stderr=False).print(plain(message, style), soft_wrap=True)


def note(message: str, style: str = "") -> None:
    """Print a status line, on standard error."""
    _console(stderr=True).print(plain(message, style), soft_wrap=True)


def show_facts(facts: Mapping[str, str]) -> None:
    """Print a line for each name and value, on standard error."""
    for name, value in facts.items():
        _console(stderr=True).print(plain(f"{name:10}", "bold"), plain(value), sep="", soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", left: int = 1) -> None:
    """The first `left` columns are aligned left and the others right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, name in enumerate(header):
        table.add_column(plain(name), justify="left" if number < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    if title:
        say(title, "bold")
    _console(stderr=False).print(table)


def show_json(value: object) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


def show_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_csv(sys.stdout, header, rows)


def show_score(result: Mapping[str, Any]) -> None:
    """Print the test metrics in a result of `train` or `eval`, the primary one first."""
    primary = TASKS[result["task"]]
    intervals = result["intervals"]
    score = primary.with_interval(result[primary.metric], intervals.get(primary.metric), result["samples"])
    say(f"Test {primary.name} {score}", "bold")
    if result.get("remake"):
        say("These images are a remake of the benchmark, not its own files.")
    for key, name, unit in _secondary_metrics(result["task"]):
        if result.get(key) is not None:
            secondary = PrimaryMetric(key, name, unit, heading=name)
            say(f"{name} {secondary.show(result[key])}{secondary.interval_text(intervals.get(key))}")


def _secondary_metrics(task: str) -> list[tuple[str, str, str]]:
    """The JSON key, name and unit of each further metric that any variant of a task reports."""
    metrics: list[tuple[str, str, str]] = []
    for info in TASK_INFOS:
        if info.task == task:
            metrics += info.primary_metric.also
    return list(dict.fromkeys(metrics))


def command_name() -> str:
    """How to call this program again: `filtra`, or the path that it was called by if that is not on PATH."""
    if shutil.which("filtra") or not sys.argv[0].endswith("filtra"):
        return "filtra"
    return shlex.quote(sys.argv[0])
