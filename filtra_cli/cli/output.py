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

from filtra_cli.messages import inert
from filtra_cli.tasks.info import PrimaryMetric
from filtra_cli.tasks.registry import TASK_INFOS, TASKS
from filtra_cli.text import write_csv


def plain(value: object, style: str = "") -> Text:
    """Text that neither rich nor the terminal will interpret."""
    return Text(inert(value), style)


def _console(errors: bool) -> Console:
    console = Console(stderr=errors, highlight=False)
    if not console.is_terminal:
        console.width = 10_000  # a pipe gets whole lines
    return console


def say(message: str, style: str = "") -> None:
    _console(False).print(plain(message, style), soft_wrap=True)


def note(message: str, style: str = "") -> None:
    _console(True).print(plain(message, style), soft_wrap=True)


def show_facts(facts: Mapping[str, str]) -> None:
    for name, value in facts.items():
        _console(True).print(plain(f"{name:10}", "bold"), plain(value), sep="", soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", left: int = 1) -> None:
    """The first `left` columns are aligned left and the others right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, name in enumerate(header):
        table.add_column(plain(name), justify="left" if number < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    if title:
        say(title, "bold")
    _console(False).print(table)


def show_json(value: object) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


def show_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_csv(sys.stdout, header, rows)


def show_score(result: Mapping[str, Any]) -> None:
    primary_metric = TASKS[result["task"]]
    intervals, metric = result["intervals"], primary_metric.metric
    score = primary_metric.with_interval(result[metric], intervals.get(metric), result["samples"])
    say(f"Test {primary_metric.name} {score}", "bold")
    if result.get("remake"):
        say("These images are a remake of the benchmark, not its own files.")
    others = (item for listing in TASK_INFOS if listing.task == result["task"] for item in listing.primary_metric.also)
    for key, name, unit in dict.fromkeys(others):
        if result.get(key) is not None:
            second = PrimaryMetric(key, name, unit, name)
            say(f"{name} {second.show(result[key])}{second.doubt(intervals.get(key))}")


def command_name() -> str:
    """How to call this program again: `filtra`, or the path that it was called by if that is not on PATH."""
    if shutil.which("filtra") or not sys.argv[0].endswith("filtra"):
        return "filtra"
    return shlex.quote(sys.argv[0])
