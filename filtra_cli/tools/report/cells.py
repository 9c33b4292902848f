"""Averaging over seeds. A cell holds the runs that differ in nothing else."""

import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from filtra_cli.config.annotations import Trait
from filtra_cli.config.datasets import SIZES
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import keys_with
from filtra_cli.config.values import Settings
from filtra_cli.runs.resolve import changes_from_preset
from filtra_cli.tasks.registry import TASKS
from filtra_cli.tools.report.paper import has_paper_layout, paper_score
from filtra_cli.tools.report.runs import Run, as_typed

CONVOLUTIONS = {"filtra": "FILTRA", "r2conv": "R2Conv", "vanilla": "Conv"}  # the paper's names, in its order
# Changes to a preset that a table does not call overrides: the method's name shows one, and the other moves no score.
_NOT_OVERRIDES = ("model.conv", "train.test")


@dataclass(frozen=True)
class Cell:
    """The runs of one experiment.

    Attributes:
        runs: In the order of their seeds.
        settings: All that can move the score, by dotted key. Paths are cut to their names where those are unique.
        overrides: How the runs differ from their preset.
    """

    runs: list[Run]
    settings: Settings
    overrides: Settings

    @property
    def config(self) -> Config:
        return self.runs[0].config

    @property
    def mean(self) -> float:
        return statistics.fmean(run.score for run in self.runs)

    @property
    def std(self) -> float | None:
        """The sample standard deviation; `None` for a single run."""
        if len(self.runs) == 1:
            return None
        return statistics.stdev(run.score for run in self.runs)

    @property
    def resampled(self) -> float | None:
        """The mean score under another resampler, if every run has one."""
        scores = [run.resampled_score for run in self.runs if run.resampled_score is not None]
        return statistics.fmean(scores) if len(scores) == len(self.runs) else None

    @property
    def paper(self) -> float | None:
        """The paper's score for the same experiment. It reports none on validation images."""
        return paper_score(self.config) if self.runs[0].split == "test" else None

    @property
    def shortened(self) -> bool:
        return any(run.shortened for run in self.runs)

    @property
    def weights(self) -> int | None:
        """The network's number of trainable parameters."""
        return self.runs[0].record.get("weights")

    @property
    def data(self) -> str:
        """The name of the data set."""
        name = self.settings["data.path"] or self.config.data.name
        return f"{name} (remake of rotmnist)" if self.runs[0].record.get("remake") else name

    @property
    def column(self) -> str:
        """The data set and the group."""
        separator = "-" if has_paper_layout(self.config) else " "
        return f"{self.data}{separator}{self.config.model.group}"

    @property
    def recipe(self) -> str:
        """The preset, without what `column` and the convolution say of it. It is empty for the paper's own recipe."""
        preset = self.config.preset or "own config"
        if not has_paper_layout(self.config):
            return preset
        return "fast recipe" if preset.endswith("-fast") else ""

    @property
    def method(self) -> str:
        """The convolution and the recipe."""
        convolution = CONVOLUTIONS[self.config.model.conv]
        return f"{convolution}, {self.recipe}" if self.recipe else convolution

    @property
    def method_order(self) -> tuple[str, int]:
        """A sort key: the paper's recipe first, and within a recipe the paper's order of convolutions."""
        return self.recipe, list(CONVOLUTIONS).index(self.config.model.conv)


def assignments_text(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={as_typed(value)}" for key, value in settings.items())


def varying_keys(all_settings: Sequence[Mapping[str, object]]) -> list[str]:
    """The keys that do not have the same value in all of these, which must all have the same keys."""
    first = all_settings[0]
    return [key for key in first if any(settings[key] != first[key] for settings in all_settings)]


def value_order(value: object) -> tuple[int, Any]:
    """A sort key for the values of one setting: numbers and lists by size, then text, and null last."""
    if isinstance(value, int | float):
        return 0, value
    if isinstance(value, tuple):
        return 1, value
    return (3, "") if value is None else (2, str(value))


def _count_distinct(all_settings: Iterable[Settings]) -> int:
    return len({repr(settings) for settings in all_settings})


def _distinguishing_settings(runs: Sequence[Run]) -> list[Settings]:
    """For each run, settings that another run shares only if the two may be averaged."""
    all_settings = [dict(run.experiment) for run in runs]
    for key in (*keys_with(Trait.PATH), "model.backbone"):
        names = {settings[key]: Path(settings[key]).name for settings in all_settings if settings[key]}
        name_counts = Counter(names.values())
        for settings in all_settings:
            if settings[key] and name_counts[names[settings[key]]] == 1:
                settings[key] = names[settings[key]]

    # A folder may have gained images between two runs. Then only the numbers of images tell the runs apart.
    with_sizes = [settings | run.data_sizes for settings, run in zip(all_settings, runs, strict=True)]
    return with_sizes if _count_distinct(with_sizes) > _count_distinct(all_settings) else all_settings


def _overrides(changes: Settings) -> Settings:
    return {key: value for key, value in changes.items() if key not in _NOT_OVERRIDES}


def _against_todays_presets(cells: Sequence[Cell]) -> list[Cell]:
    """Cells of one preset under two of its recipes would look alike. They get their differences from today's."""

    def appearance(cell: Cell) -> tuple[str, ...]:
        return cell.config.task, cell.column, cell.method, assignments_text(cell.overrides)

    counts = Counter(map(appearance, cells))
    result = []
    for cell in cells:
        if counts[appearance(cell)] > 1:
            changes = cell.runs[0].relevant(changes_from_preset(cell.config))
            cell = replace(cell, overrides=_overrides(changes))
        result.append(cell)
    return result


def _table_order(cell: Cell) -> tuple[object, ...]:
    """The paper's order: by task, data set, group and method, and then by the other settings."""
    config = cell.config
    datasets = [*SIZES, config.data.name]  # any other comes after the public ones
    group = config.model.group
    return (
        list(TASKS).index(config.task),
        datasets.index(config.data.name),
        cell.data,
        (group[0], int(group[1:])),
        cell.method_order,
        [value_order(value) for value in cell.settings.values()],
    )


def gather(runs: Sequence[Run]) -> list[Cell]:
    """A cell for each distinct experiment among the runs, in the order of the tables."""
    runs = sorted(runs, key=lambda run: run.config.train.seed)
    cells: dict[str, Cell] = {}
    for run, settings in zip(runs, _distinguishing_settings(runs), strict=True):
        identity = repr((settings, run.record.get("remake")))
        if identity not in cells:
            cells[identity] = Cell([], settings, _overrides(run.changes))
        cells[identity].runs.append(run)
    return sorted(_against_todays_presets(list(cells.values())), key=_table_order)


def summaries(cells: Sequence[Cell]) -> list[dict[str, Any]]:
    """The rows of `filtra report --json`. `settings` has the keys that vary among all the cells."""
    all_settings = [{"preset": cell.config.preset, **cell.settings} for cell in cells]
    keys = varying_keys(all_settings)
    return [
        {
            "task": cell.config.task,
            "column": cell.column,
            "method": cell.method,
            "shortened": cell.shortened,
            "overrides": assignments_text(cell.overrides),
            "runs": len(cell.runs),
            "seeds": [run.config.train.seed for run in cell.runs],
            "mean": cell.mean,
            "spread": cell.std,
            "paper": cell.paper,
            "resampled": cell.resampled,
            "weights": cell.weights,
            "settings": {key: settings[key] for key in keys},
        }
        for cell, settings in zip(cells, all_settings, strict=True)
    ]
