"""Finding finished runs, and reading what a table needs from each."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from filtra_cli.config.annotations import Trait
from filtra_cli.config.datasets import SIZES
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import keys_with, path_keys
from filtra_cli.config.values import Settings, from_tree, settings_of
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder, read_result
from filtra_cli.runs.resolve import preset_of
from filtra_cli.tasks.registry import primary_metric_of

SPLITS = {"test": "test", "val": "validation"}  # the values of `--split`, and their words in a sentence
_REQUIRED_KEYS = {"config", "samples", "train_samples", "minutes"}
_USUAL_VAL_FRACTION = 0.1  # what `auto` holds out of a set as large as the public ones

# Settings that change a score by no more than rounding, and so do not make a run another experiment.
_INCIDENTAL = set(keys_with(Trait.INCIDENTAL))


def as_typed(value: object) -> str:
    """A setting's value as it is written after `--set KEY=`."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ",".join(map(str, value)) or "[]"
    return str(value)


@dataclass(frozen=True)
class Run:
    """A finished run, as seen on one split.

    Attributes:
        folder: Where its result lies.
        record: The contents of `result.json`.
        config: The config in that record, in which each path is cut to its last part.
        split: `test` or `val`.
    """

    folder: RunFolder
    record: dict[str, Any]
    config: Config
    split: str

    @property
    def has_score(self) -> bool:
        return self.record.get(self._key(primary_metric_of(self.config).metric)) is not None

    @property
    def score(self) -> float:
        """The primary metric."""
        return float(self.record[self._key(primary_metric_of(self.config).metric)])

    @property
    def resampled_score(self) -> float | None:
        """The primary metric under another resampler, if the run has one."""
        metric = primary_metric_of(self.config).resampled
        return None if metric is None else self.record.get(self._key(metric))

    @property
    def data_sizes(self) -> Settings:
        """The numbers of images that it was trained and scored on, under their keys in the record."""
        return {key: self.record.get(key) for key in ("train_samples", self._key("samples"))}

    def _key(self, test_key: str) -> str:
        return test_key if self.split == "test" else f"val_{test_key}"

    @cached_property
    def paths(self) -> dict[str, str]:
        """The settings that are paths: whole if the run's `config.yaml` is at hand, and otherwise only their names."""
        recorded = settings_of(self.config)
        names = {key: recorded[key] for key in path_keys(recorded) if recorded[key]}
        if not names or not self.folder.config_file.exists():
            return names
        stored = settings_of(self.folder.read_config())
        return {key: stored[key] or name for key, name in names.items()}

    @cached_property
    def experiment(self) -> Settings:
        """The settings that can move the score. Two runs may be averaged only if these are equal."""
        settings = settings_of(self.config) | self.paths
        settings |= dict.fromkeys(self._unused_keys())
        if self.config.data.name != "images":
            settings["data.path"] = None  # a public data set is the same wherever its files lie
        for key in (*_INCIDENTAL, "preset", "train.test"):
            settings.pop(key, None)
        return settings

    def _unused_keys(self) -> set[str]:
        """Settings that have no effect, given the run's others."""
        keys = set()
        if self.config.train.keep == "latest":  # then no validation chooses the weights
            keys.add("train.validate_every")
        if not self.config.model.pretrained:
            keys.add("model.pretrained_norm")
        if not self.config.data.area_size:  # 0 is what migration gives the runs that predate the setting
            keys.add("data.area_size")
        return keys

    def relevant(self, changes: Mapping[str, object]) -> Settings:
        """The changes to a preset that can move this run's score, but for the place of its data."""
        ignored = _INCIDENTAL | self._unused_keys() | {"data.path"}
        return {key: value for key, value in changes.items() if key not in ignored}

    @property
    def changes(self) -> Settings:
        """How the run differed from its preset, as that was at the time."""
        return self.relevant(self.record.get("changes", {}))

    @property
    def shortened(self) -> bool:
        """Whether it took fewer steps or saw fewer images than its preset and data set call for."""
        return self._took_fewer_steps() or self._saw_fewer_images()

    def _took_fewer_steps(self) -> bool:
        if "preset_steps" in self.record:
            return self.record["steps"] < self.record["preset_steps"]
        # Without that number, any length that the user set counts as shorter than an automatic one.
        if "train.max_steps" in self.changes:
            return True
        epochs = self.config.train.epochs or 0
        preset_epochs = preset_of(self.config).train.epochs or math.inf
        return "train.epochs" in self.changes and epochs < preset_epochs

    def _saw_fewer_images(self) -> bool:
        if "data.limit" in self.changes:
            return True
        train_size, test_size = SIZES.get(self.config.data.name, (0, 0))
        val_fraction = self.config.data.val_fraction
        train_fraction = 1 - (_USUAL_VAL_FRACTION if val_fraction is None else val_fraction)
        if self.record["train_samples"] < train_size * train_fraction - 1:  # less one, for rounding
            return True
        return 0 < self.record["samples"] < test_size


def _find_results(path: Path) -> tuple[list[Path], list[Path]]:
    """The result files at or below a path, and the folders of the runs there that have not finished."""
    if not path.exists():
        raise InputError(f"There is no run at {path}.")
    if path.is_file() and path.suffix == ".json":
        return [path], []
    folder = RunFolder.of(path)
    if folder.result.exists():
        return [folder.result], []
    results = sorted(path.rglob(folder.result.name))
    if not results and folder.config_file.exists():
        return [], [path]
    started = [RunFolder.of(checkpoint) for checkpoint in sorted(path.rglob(folder.last.name))]
    unfinished = [run.path for run in started if not run.result.exists()]
    if not results and not unfinished:
        raise InputError(f"{path} is no run, and holds no finished one.")
    return results, unfinished


def _read_run(file: Path, split: str) -> Run:
    record = read_result(file)
    if not record.keys() >= _REQUIRED_KEYS:
        raise InputError(f"{file} is not the result of a run.")
    return Run(RunFolder(file.parent), record, from_tree(record["config"], str(file)), split)


def read_runs(paths: Iterable[Path], split: str = "test") -> tuple[list[Run], list[Path]]:
    """The runs at or below these paths that have a score on `split`, and the folders of those that have none.

    A run that is named twice, or was copied, counts once.
    """
    runs: list[Run] = []
    unscored: list[Path] = []
    for path in paths:
        results, unfinished = _find_results(path.expanduser())
        unscored += unfinished
        for file in results:
            run = _read_run(file, split)
            if not run.has_score:
                unscored.append(file.parent)
            elif not any(run.record == other.record and run.paths == other.paths for other in runs):
                runs.append(run)
    if not runs:
        remedy = "If it is unfinished, go on with `filtra train --resume`."
        if split == "test":
            remedy += " If it was not tested, use --split val."
        raise InputError(f"{unscored[0]} has no {SPLITS[split]} score. {remedy}")
    return runs, unscored
