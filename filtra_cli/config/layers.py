"""Presets and config files, read as layers of settings. A later layer overrides an earlier one."""

import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from filtra_cli.config import yaml_text
from filtra_cli.config.schema import CONFIG_FORMAT
from filtra_cli.config.settings import path_keys
from filtra_cli.config.values import Settings, parse_settings
from filtra_cli.errors import InputError, suggest
from filtra_cli.files import check_format

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "presets"
_MAX_EXTENDED_FILES = 64  # files that each extend the next twice would otherwise take exponential time


class Layer(NamedTuple):
    """The settings of one file.

    Attributes:
        settings: What the file sets, with paths made absolute.
        preset: Its name, if it is one of the presets.
        config_format: The format that it states. The config of a run does; a hand-written file need not.
    """

    settings: Settings
    preset: str | None = None
    config_format: int | None = None

    @property
    def is_hand_written(self) -> bool:
        return self.preset is None and self.config_format is None


def merged(layers: Iterable[Layer]) -> Settings:
    settings: Settings = {}
    for layer in layers:
        settings |= layer.settings
    return settings


def with_absolute_paths(settings: Settings, folder: Path) -> Settings:
    """The settings with relative paths taken from `folder`, so that a run resumes from any working directory."""
    absolute = dict(settings)
    for key in path_keys(settings):
        if settings.get(key) is not None:
            absolute[key] = os.path.abspath(folder / os.path.expanduser(settings[key]))
    return absolute


def is_file_name(name: str) -> bool:
    """Whether a name stands for a file, and not for a preset."""
    return name.lower().endswith((".yaml", ".yml"))


def _preset_name(path: Path) -> str:
    return path.relative_to(PRESETS).with_suffix("").as_posix()


@cache
def _preset_files() -> dict[str, Path]:
    return {_preset_name(path): path for path in PRESETS.rglob("*.yaml")}


def preset_names() -> list[str]:
    """The presets to train from. Those in subfolders are only parts that these extend."""
    return sorted(name for name in _preset_files() if "/" not in name)


def _preset_file(name: str) -> Path:
    path = _preset_files().get(name.strip().lower())
    if path is None:
        hint = " To use a file, pass --config." if is_file_name(name) else suggest(name, preset_names())
        raise InputError(f"Unknown preset '{name}'.{hint} `filtra presets` lists them all.")
    return path


def _parse_format(value: object, path: Path) -> int:
    try:
        config_format = int(str(value))
    except ValueError:
        raise InputError(f"{path} has no valid format version.") from None
    check_format(config_format, CONFIG_FORMAT, path)
    return config_format


def _read_file(path: Path) -> tuple[list[str], Layer]:
    """The names that a file extends, and what it sets itself."""
    tree = yaml_text.read(path)
    if not isinstance(tree, dict):
        raise InputError(f"The config {path} must hold keys and values, such as `extends: quickstart`.")
    config_format = _parse_format(tree.pop("format"), path) if "format" in tree else None
    parents = tree.pop("extends", None) or []
    if not isinstance(parents, list):
        parents = [parents]
    settings = with_absolute_paths(parse_settings(tree, str(path)), path.parent)
    return [str(parent) for parent in parents], Layer(settings, config_format=config_format)


@cache
def preset_layer(name: str) -> Layer:
    """A preset together with all that it extends, as one layer."""
    path = _preset_file(name)
    parents, layer = _read_file(path)
    settings = merged(preset_layer(parent) for parent in parents) | layer.settings
    if path.parent == PRESETS:
        settings["preset"] = path.stem
    return Layer(settings, preset=_preset_name(path))


def file_layers(file: Path) -> list[Layer]:
    """The layers of all that a user's file extends, depth first, and last its own."""
    files_visited = 0

    def visit(path: Path, descendants: tuple[Path, ...]) -> list[Layer]:
        nonlocal files_visited
        files_visited += 1
        chain = (*descendants, path)
        if path in descendants:
            raise InputError(f"Inheritance loop: {' extends '.join(link.name for link in chain)}.")
        if files_visited > _MAX_EXTENDED_FILES:
            raise InputError(f"{file} extends more than the limit of {_MAX_EXTENDED_FILES} files.")
        if path.is_relative_to(PRESETS) and path.is_file():
            return [preset_layer(_preset_name(path))]
        parents, layer = _read_file(path)
        inherited = []
        for parent in parents:
            if is_file_name(parent):
                parent_path = os.path.realpath(path.parent / os.path.expanduser(parent))
                inherited += visit(Path(parent_path), chain)
            else:
                inherited.append(preset_layer(parent))
        return [*inherited, layer]

    return visit(Path(os.path.abspath(file.expanduser())), ())
