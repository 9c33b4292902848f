"""From presets, a grid and seeds to the list of runs, each with its config and its folder."""

import fnmatch
import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import final

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.layers import preset_names
from filtra_cli.config.overridden import overridden_keys
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings
from filtra_cli.errors import InputError, suggest
from filtra_cli.messages import warn
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.resolve import override_settings, parse_assignments
from filtra_cli.tools.report.runs import as_typed
from filtra_cli.training.launch import new_config

MAX_RUNS = 10_000  # More is surely a slip, and checking them would take minutes.
LOGS_FOLDER = "logs"

_SEED = "train.seed"
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[\]]*\])")
_UNSAFE_IN_NAME = re.compile(r"[^a-z0-9._=+-]")  # Capitals too, since some file systems ignore case.
_MAX_NAME_LENGTH = 150  # File systems allow 255, and Windows little more for a whole path.
_HASH_LENGTH = 8

Grid = dict[str, list[object]]  # The values to try, by dotted key.


@final
@dataclass(frozen=True)
class PlannedRun:
    """One run of a sweep.

    Attributes:
        folder: Its run folder.
        config: Its config.
        settings: Its value of each key that varies in the sweep. A key that has no effect in this run is `None`.
    """

    folder: RunFolder
    config: Config
    settings: Settings

    @property
    def name(self) -> str:
        return self.folder.path.name

    @property
    def log(self) -> Path:
        """The file with all that the run has printed."""
        return self.folder.path.parent / LOGS_FOLDER / f"{self.name}.log"


def matching_presets(patterns: Sequence[str]) -> list[str]:
    """The presets that match any of these shell-style patterns, each once."""
    matches = []
    for pattern in patterns:
        names = fnmatch.filter(preset_names(), pattern.strip().lower())
        if not names:
            hint = suggest(pattern, preset_names())
            raise InputError(f"No preset matches '{pattern}'.{hint} `filtra presets` lists them all.")
        matches += names
    return list(dict.fromkeys(matches))


def parse_grid(assignments: Sequence[str], seeds: str | None) -> Grid:
    """The values of `--grid KEY=A,B` flags and of `--seeds`, checked. A value that is a list stands in brackets."""
    if seeds is not None:
        assignments = [*assignments, f"{_SEED}={seeds}"]
    grid: Grid = {}
    for assignment in assignments:
        key, _, texts = assignment.partition("=")
        key = key.strip()
        words = [word.strip() for word in _COMMA_OUTSIDE_BRACKETS.split(texts)]
        if not all(words):
            raise InputError(f"A value is missing in '{assignment}'. Write it as --grid model.group=c4,d4.")
        if key == "preset":
            raise InputError("To vary the preset, repeat --preset, or give it a pattern.")
        if key in grid:
            raise InputError(f"{key} is varied twice. Give all its values in one flag.")
        values = [override_settings(parse_assignments([f"{key}={word}"])).get(key) for word in words]
        grid[key] = list(dict.fromkeys(values))
    return grid


def _run_name(stem: str, choices: Settings, seed: int) -> str:
    """A name that depends on this run's own settings alone, so that a sweep can be extended by more values."""
    assignments = [f"{key}={as_typed(choices[key])}" for key in sorted(choices) if key != _SEED]
    name = "_".join([stem, *assignments])
    safe_name = _UNSAFE_IN_NAME.sub("-", name)[:_MAX_NAME_LENGTH]
    if safe_name != name:
        digest = hashlib.sha256(name.encode("utf-8", "backslashreplace")).hexdigest()
        safe_name += f"-{digest[:_HASH_LENGTH]}"
    return f"{safe_name}_seed={seed}"


def _with_own_data_folder(config: Config) -> Config:
    """If the data is a folder with a subfolder for each public data set, the config with its own subfolder."""
    if config.data.name not in PUBLIC or not config.data.path:
        return config
    subfolder = Path(config.data.path, config.data.name)
    if not subfolder.is_dir():
        return config
    return replace(config, data=replace(config.data, path=str(subfolder)))


def _check_grid(grid: Grid, fixed: Settings, preset_count: int) -> None:
    for key in grid:
        if key in fixed:
            raise InputError(f"{key} is both varied and set to {fixed[key]}. Keep one.")
    run_count = preset_count
    for values in grid.values():
        run_count *= len(values)
    if run_count > MAX_RUNS:
        raise InputError(f"The sweep would have {run_count:,} runs, more than the limit of {MAX_RUNS:,}.")


def _plan_run(out: Path, preset: str | None, file: Path | None, fixed: Settings, choices: Settings) -> PlannedRun:
    """The run for one combination. Choices that have no effect in it are dropped, so that it is trained only once."""
    try:
        ineffective = overridden_keys(new_config(preset, file, fixed | choices, quiet=True))
        effective = {key: value for key, value in choices.items() if key not in ineffective}
        config = _with_own_data_folder(new_config(preset, file, fixed | effective, quiet=True))
    except InputError as error:
        combination = [preset or "", *(f"{key}={as_typed(value)}" for key, value in choices.items())]
        raise InputError(f"With {' '.join(combination).strip() or 'these settings'}: {error}") from None
    stem = config.preset or "run"
    folder = RunFolder(out / _run_name(preset or stem, effective, config.train.seed))
    return PlannedRun(folder, config, {"preset": preset, **dict.fromkeys(choices), **effective})


def _check_effects(runs: Sequence[PlannedRun], grid: Grid, fixed: Settings) -> None:
    """Refuse to vary a key that has no effect in any run, and warn of a fixed one that has none."""
    overridden = [overridden_keys(run.config) for run in runs]
    for key, cause in overridden[0].items():
        if not all(key in causes for causes in overridden):
            continue
        if key in grid:
            raise InputError(f"Varying {key} would have no effect, since {cause} overrides it.")
        if fixed.get(key):
            warn(f"{key} has no effect, since {cause} overrides it.")


def plan(
    out: Path, presets: Sequence[str], file: Path | None, fixed: Mapping[str, object], grid: Grid
) -> list[PlannedRun]:
    """A run for each preset and each combination of the grid's values, all under the `fixed` settings.

    Seeds vary slowest, so that a sweep that is cut short has a result for as many settings as can be.
    """
    fixed = dict(fixed)
    bases: Sequence[str | None] = presets or [None]
    _check_grid(grid, fixed, len(bases))
    runs_by_name: dict[str, PlannedRun] = {}
    for preset, *values in itertools.product(bases, *grid.values()):
        run = _plan_run(out, preset, file, fixed, dict(zip(grid, values, strict=True)))  # type: ignore[arg-type]
        runs_by_name.setdefault(run.name, run)
    runs = sorted(runs_by_name.values(), key=lambda run: run.config.train.seed)
    _check_effects(runs, grid, fixed)

    varying_keys = [key for key, values in {"preset": bases, **grid}.items() if len(values) > 1]
    return [replace(run, settings={key: run.settings[key] for key in varying_keys}) for run in runs]
