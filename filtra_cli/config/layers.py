"""Presets and config files, read as the layers of settings that they stack up."""

import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from filtra_cli.config import text
from filtra_cli.config.schema import CONFIG_FORMAT
from filtra_cli.config.values import Settings, checked, defaults_of
from filtra_cli.errors import InputError, suggest
from filtra_cli.files import check_format

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the presets inside the package; a checkout keeps them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "presets"
DATA_PATHS = ("data.path", "data.labels", "data.labelled_area", "data.unlabelled", "data.more_labels")
PATH_KEYS = (*DATA_PATHS, "model.weights", "train.init")
_MOST_FILES = 64


@cache
def _shipped() -> dict[str, Path]:
    return {path.relative_to(PRESETS).with_suffix("").as_posix(): path for path in PRESETS.rglob("*.yaml")}


def preset_names() -> list[str]:
    return sorted(name for name in _shipped() if "/" not in name)


def preset_path(name: str) -> Path:
    path = _shipped().get(name.strip().lower())
    if path is None:
        hint = " To use a file, pass --config." if is_file_name(name) else suggest(name, preset_names())
        raise InputError(f"Unknown preset '{name}'.{hint} `filtra presets` lists them all.")
    return path


def is_file_name(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def anchored(settings: Settings, folder: Path) -> Settings:
    """Paths made absolute, so that a run can be resumed from any working directory."""
    paths = {key: settings[key] for key in PATH_KEYS if settings.get(key) is not None}
    return settings | {key: os.path.abspath(folder / os.path.expanduser(path)) for key, path in paths.items()}


class Layer(NamedTuple):
    """What one file sets itself. `preset` is its name if it is one of ours, and `stored` says that it has a format."""

    settings: Settings
    preset: str | None = None
    stored: bool = False


def _read(path: Path) -> tuple[list[str], Layer]:
    """What a file extends, and what it sets itself."""
    tree = text.parse(text.read_text(path), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"The config {path} must hold keys and values, such as `extends: quickstart`.")
    stored, version = "format" in tree, str(tree.pop("format", CONFIG_FORMAT))
    check_format(int(version) if version.isdecimal() and len(version) < 9 else None, CONFIG_FORMAT, path)
    parents = tree.pop("extends", None) or []
    parents = parents if isinstance(parents, list) else [parents]
    settings = defaults_of(int(version)) | checked(tree, str(path))
    return [str(parent) for parent in parents], Layer(anchored(settings, path.parent), None, stored)


def merged(layers: Iterable[Layer]) -> Settings:
    return {key: value for layer in layers for key, value in layer.settings.items()}


@cache
def preset_layer(name: str) -> Layer:
    """One of our presets with all that it extends."""
    path = preset_path(name)
    parents, own = _read(path)
    named = {"preset": path.stem} if path.parent == PRESETS else {}
    return Layer(merged([*map(preset_layer, parents), own]) | named, name.strip().lower())


def file_layers(start: Path) -> list[Layer]:
    """A user's file after all that it extends."""
    visits = 0

    def visit(path: Path, chain: tuple[Path, ...]) -> list[Layer]:
        nonlocal visits
        visits += 1
        if path in chain:
            raise InputError(f"Inheritance loop: {' extends '.join(item.name for item in (*chain, path))}.")
        if visits > _MOST_FILES:
            raise InputError(f"{start} extends more than the limit of {_MOST_FILES} files.")
        if path.is_relative_to(PRESETS) and path.is_file():
            return [preset_layer(path.relative_to(PRESETS).with_suffix("").as_posix())]
        (parents, own), layers = _read(path), []
        for parent in parents:
            beside = Path(os.path.realpath(path.parent / os.path.expanduser(parent)))
            layers += visit(beside, (*chain, path)) if is_file_name(parent) else [preset_layer(parent)]
        return [*layers, own]

    return visit(Path(os.path.abspath(start.expanduser())), ())
