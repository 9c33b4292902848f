"""Finished runs, gathered into the cells of the paper's Table 2. Imports no torch."""

import math
import shlex
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filtra_cli.config.datasets import SIZES
from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, from_tree
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder, read_result
from filtra_cli.runs.resolve import changes_from_preset, preset_of, resolve
from filtra_cli.tasks.registry import TASKS, primary_metric_of

METHODS = {"filtra": ("FILTRA", ""), "r2conv": ("R2Conv", "-r2conv"), "vanilla": ("Conv", "-conv")}
# Settings that do not make a run another experiment.
_INCIDENTAL = {"description", "data.path", "model.engine", "model.conv", "paper.figure"} | {
    f"train.{name}" for name in ("seed", "device", "threads", "checkpoint_minutes", "log_every")
}
_Key = tuple[str, str, str, bool, str]  # a cell's first fields


@dataclass(frozen=True)
class Run:
    config: Config
    record: dict[str, Any]

    @property
    def score(self) -> float:
        return float(self.record[primary_metric_of(self.config).metric])

    @property
    def resampled(self) -> float | None:
        return self.record.get(primary_metric_of(self.config).resampled or "")

    @property
    def changes(self) -> dict[str, str]:
        """How the run differed from its preset, as it would be typed."""
        return self.telling(self.record.get("changes", {}))

    def telling(self, changes: Settings) -> dict[str, str]:
        """Those of the changes that can move its score. Validations cannot, unless they choose the weights."""
        idle = _INCIDENTAL | ({"train.validate_every"} if self.config.train.keep == "latest" else set())
        idle |= set() if self.config.model.pretrained else {"model.pretrained_norm"}
        idle |= set() if self.config.data.area_size else {"data.area_size"}  # 0 is how older runs read
        return {key: _typed(value) for key, value in changes.items() if key not in idle}

    @property
    def shortened(self) -> bool:
        """Whether it took fewer steps or saw fewer images than its preset and data set call for."""
        config, changes, record = self.config, self.changes, self.record
        if "preset_steps" in record:
            context = record["steps"] < record["preset_steps"]
        else:  # older results lack it, and so any length of the run's own counts against an automatic one
            fewer = (config.train.epochs or 0) < (preset_of(config).train.epochs or math.inf)
            context = "train.max_steps" in changes or ("train.epochs" in changes and fewer)
        train, test = SIZES.get(config.data.name, (0, 0))
        kept = 1 - (config.data.val_fraction or 0.1)
        partial = record["samples"] < test or record["train_samples"] < train * kept - 1
        return context or partial or "data.limit" in changes

    @property
    def column(self) -> str:
        config = self.config
        if config.paper.cell is not None:
            return config.paper.cell.rpartition("-")[0]
        remake = " (remake of rotmnist)" * bool(self.record.get("remake"))
        return f"{config.data.path or config.data.name}{remake} {config.model.group}"

    @property
    def method(self) -> str:
        name, preset = METHODS[self.config.model.conv][0], self.config.preset
        if self.config.paper.cell is None:
            return f"{name}, {preset or 'own config'}"
        return f"{name}, fast recipe" if preset and preset.endswith("-fast") else name

    @property
    def paper(self) -> float | None:
        """The paper's figure for this cell and kind of convolution."""
        name = f"{self.config.paper.cell}{METHODS[self.config.model.conv][1]}"
        return resolve(name).paper.figure if name in preset_names() else None

    @property
    def command(self) -> str:
        """What repeats the run today, even if its preset has had another recipe since."""
        config, changes = self.config, changes_from_preset(self.config)
        words = ["filtra", "train", *(["--preset", config.preset] if config.preset else ["--config", "config.yaml"])]
        if config.data.path:
            words += ["--data", config.data.path]
        conv = {"model.conv": config.model.conv} if "model.conv" in changes else {}
        for key, value in (conv | self.telling(changes)).items():
            words += ["--set", f"{key}={value}"]
        return shlex.join([*words, "--seed", str(config.train.seed)])


def _typed(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class Cell:
    """Runs that differ in nothing but their seed. `spread` is their sample standard deviation.

    `resampled` is their mean score under another resampler, if they all have one.
    """

    task: str
    column: str
    method: str
    shortened: bool
    overrides: str
    runs: int
    seeds: list[int]
    mean: float
    spread: float | None
    paper: float | None
    resampled: float | None


def _result_files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"There is no run at {path}.")
    if path.is_file() and path.suffix == ".json":
        return [path]
    folder = RunFolder.of(path)
    if folder.result.exists():
        return [folder.result]
    if folder.config_file.exists():
        return []
    if path.is_file() or not (found := sorted(path.rglob("result.json"))):
        raise InputError(f"{path} is no run, and holds no finished one.")
    return found


def read_runs(paths: Iterable[Path]) -> tuple[list[Run], list[Path]]:
    """The tested runs at or below these paths, and those left out for having no test score."""
    runs, skipped = {}, []
    for path in map(Path.expanduser, paths):
        found = _result_files(path)
        skipped += [] if found else [path]
        for file in found:
            record = read_result(file)
            if not {"config", "samples", "train_samples", "minutes"} <= record.keys():
                raise InputError(f"{file} is not the result of a run.")
            run = Run(from_tree(record["config"], str(file)), record)
            if record["samples"] and record.get(primary_metric_of(run.config).metric) is not None:
                runs[file.resolve()] = run
            else:
                skipped.append(file.parent)
    if not runs:
        raise InputError(f"{skipped[0]} has no test score. If it is unfinished, go on with `filtra train --resume`.")
    return sorted(runs.values(), key=_table_order), skipped


def _table_order(run: Run) -> tuple[object, ...]:
    config, datasets = run.config, list(SIZES)
    place = datasets.index(config.data.name) if config.data.name in datasets else len(datasets)
    return config.task, place, run.column, list(METHODS).index(config.model.conv), run.method, list(run.changes.items())


def _gathered(runs: Sequence[Run], changes: Callable[[Run], dict[str, str]]) -> dict[_Key, list[Run]]:
    groups: dict[_Key, list[Run]] = {}
    for run in runs:
        overrides = ", ".join(f"{key}={value}" for key, value in changes(run).items())
        groups.setdefault((run.config.task, run.column, run.method, run.shortened, overrides), []).append(run)
    return groups


def cells(runs: Sequence[Run]) -> list[Cell]:
    """Runs of one preset under two of its recipes are told apart by how they differ from today's."""
    groups: dict[_Key, list[Run]] = {}
    for key, alike in _gathered(runs, lambda run: run.changes).items():
        by_recipe = _gathered(alike, lambda run: run.telling(changes_from_preset(run.config)))
        for exact, members in (by_recipe if len(by_recipe) > 1 else {key: alike}).items():
            groups.setdefault(exact, []).extend(members)
    return [
        Cell(
            *key,
            len(members),
            sorted(run.config.train.seed for run in members),
            statistics.fmean(run.score for run in members),
            statistics.stdev(run.score for run in members) if len(members) > 1 else None,
            members[0].paper,
            None
            if any(run.resampled is None for run in members)
            else statistics.fmean(run.resampled or 0 for run in members),
        )
        for key, members in groups.items()
    ]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def layout(found: Sequence[Cell], most_columns: int) -> tuple[list[Table], list[str]]:
    """Tables with a row for each method and a column for each data set and group, and their footnotes."""
    notes = list(dict.fromkeys((cell.shortened, cell.overrides) for cell in found if cell.shortened or cell.overrides))

    def row_name(cell: Cell) -> str:
        key = cell.shortened, cell.overrides
        if key not in notes:
            return cell.method
        return f"{cell.method} ({'shortened' if cell.shortened else 'overridden'}, note {notes.index(key) + 1})"

    def entry(cell: Cell) -> str:
        number = TASKS[cell.task].number
        spread = "" if cell.spread is None else f" ± {number(cell.spread)} (n={cell.runs})"
        paper = "" if cell.paper is None else f" (paper {cell.paper})"
        resampled = "" if cell.resampled is None else f"; resampled {number(cell.resampled)}"
        return number(cell.mean) + spread + paper + resampled

    tables = []
    for task, primary_metric in TASKS.items():
        entries = {(row_name(cell), cell.column): entry(cell) for cell in found if cell.task == task}
        columns = list(dict.fromkeys(column for _, column in entries))
        for start in range(0, len(columns), most_columns):
            shown = columns[start : start + most_columns]
            names = dict.fromkeys(name for name, column in entries if column in shown)
            rows = [[name, *(entries.get((name, column), "") for column in shown)] for name in names]
            tables.append(Table(primary_metric.heading, ["method", *shown], rows))
    return tables, [f"Note {n}: {text or 'only part of the data set'}." for n, (_, text) in enumerate(notes, 1)]


def details(runs: Sequence[Run]) -> Table:
    """How each run was made."""
    rows = [
        [
            run.command,
            primary_metric_of(run.config).number(run.score),
            f"{run.record['steps']:,}",
            f"{run.record['minutes']:.1f}",
            f"{run.record['hardware']}, {run.record['precision']}",
        ]
        for run in runs
    ]
    return Table("Runs", ["command", "test", "steps", "minutes", "hardware"], rows)
