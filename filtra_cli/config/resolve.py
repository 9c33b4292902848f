"""From a preset or file, through what it extends, to a resolved config."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import get_args

from filtra_cli.config import text
from filtra_cli.config.schema import CONFIG_FORMAT, Config
from filtra_cli.config.tasks import GENERAL, TASKS
from filtra_cli.config.values import TYPES, Settings, build, checked, defaults_of, differences
from filtra_cli.errors import InputError, suggest
from filtra_cli.files import check_format

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "presets"
PATH_KEYS = ("data.path", "data.labels", "model.weights", "train.init")
_MOST_FILES = 64


@cache
def _shipped() -> dict[str, Path]:
    return {path.relative_to(PRESETS).with_suffix("").as_posix(): path for path in PRESETS.rglob("*.yaml")}


def preset_names() -> list[str]:
    return sorted(name for name in _shipped() if "/" not in name)


def _preset_path(name: str) -> Path:
    path = _shipped().get(name.strip().lower())
    if path is None:
        hint = " To use a file, pass --config." if _is_file_name(name) else suggest(name, preset_names())
        raise InputError(f"Unknown preset '{name}'.{hint} `filtra presets` lists them all.")
    return path


def _is_file_name(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _anchored(settings: Settings, folder: Path) -> Settings:
    """Paths made absolute, so that a run can be resumed from any working directory."""
    paths = {key: settings[key] for key in PATH_KEYS if settings.get(key) is not None}
    return settings | {key: os.path.abspath(folder / os.path.expanduser(path)) for key, path in paths.items()}


def _read(path: Path) -> tuple[list[str], Settings]:
    """What a file extends, and what it sets itself."""
    tree = text.parse(text.read_text(path), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"The config {path} must hold keys and values, such as `extends: quickstart`.")
    version = str(tree.pop("format", CONFIG_FORMAT))
    check_format(int(version) if version.isdecimal() and len(version) < 9 else None, CONFIG_FORMAT, path)
    parents = tree.pop("extends", None) or []
    parents = parents if isinstance(parents, list) else [parents]
    settings = defaults_of(int(version)) | checked(tree, str(path))
    return [str(parent) for parent in parents], _anchored(settings, path.parent)


_read_shipped = cache(_read)


def _inherited(start: Path) -> Settings:
    visits = 0

    def visit(path: Path, chain: tuple[Path, ...]) -> Settings:
        nonlocal visits
        visits += 1
        if path in chain:
            raise InputError(f"Inheritance loop: {' extends '.join(item.name for item in (*chain, path))}.")
        if visits > _MOST_FILES:
            raise InputError(f"{start} extends more than the limit of {_MOST_FILES} files.")
        parents, own = (_read_shipped if path.is_relative_to(PRESETS) else _read)(path)
        settings: Settings = {}
        for parent in parents:
            beside = path.parent / os.path.expanduser(parent)
            found = Path(os.path.realpath(beside)) if _is_file_name(parent) else _preset_path(parent)
            settings |= visit(found, (*chain, path))
        return settings | own | ({"preset": path.stem} if path.parent == PRESETS else {})

    return visit(start, ())


def file_settings(preset: str | None, file: Path | None) -> Settings:
    """The settings of a preset, of a file, or of a file laid over a preset."""
    settings = {} if preset is None else _inherited(_preset_path(preset))
    return settings if file is None else settings | _inherited(Path(os.path.abspath(file.expanduser())))


def override_settings(overrides: Mapping[str, object]) -> Settings:
    return _anchored(checked(overrides), Path.cwd())


def relocated(settings: Settings, overrides: Settings) -> Settings:
    """A run's settings under overrides. A label table that lay in or beside the data has moved with it."""
    old, new, table = settings["data.path"], overrides.get("data.path"), settings["data.labels"]
    if old and new and table and Path(table).is_relative_to(Path(old).parent):
        moved = os.path.normpath(Path(new, os.path.relpath(table, old)))
        settings = settings | {"data.labels": moved if os.path.isfile(moved) else table}
    return settings | overrides


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Read `--set key=value` flags. Text settings, paths among them, are taken as typed."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as train.lr=1e-3, not '{assignment}'.")
        kind = TYPES.get(key.strip())
        literal = (kind is str or str in get_args(kind)) and value != "null"
        overrides[key.strip()] = value if literal else text.parse(value, f"--set {key}")
    return overrides


def recipe(preset: str | None, overrides: Settings) -> str | None:
    """A preset for the user's own images starts every task, and gives way to the recipe of the one asked for."""
    recipes = TASKS[overrides["task"]].recipes if "task" in overrides else GENERAL
    return dict(zip(GENERAL, recipes, strict=True)).get((preset or "").strip().lower(), preset)


def resolve(preset: str | None, file: Path | None = None, overrides: Mapping[str, object] | None = None) -> Config:
    settings = override_settings(overrides or {})
    return build(file_settings(recipe(preset, settings), file) | settings)


def resolve_any(source: str | os.PathLike[str], overrides: Mapping[str, object]) -> Config:
    """Resolve a preset's name or a file's path."""
    if isinstance(source, str) and not _is_file_name(source):
        return resolve(source, None, overrides)
    return resolve(None, Path(source), overrides)


def preset_of(config: Config) -> Config:
    """The recipe that a config's preset has for its task today; the config itself if it has no preset."""
    return resolve(config.preset, None, {"task": config.task}) if config.preset in preset_names() else config


def changes_from_preset(config: Config) -> Settings:
    """What would have to be typed after the preset's name. A task's own recipe comes with the task."""
    if config.preset not in preset_names():
        return {}
    return differences(replace(preset_of(config), task=resolve(config.preset).task), config)
