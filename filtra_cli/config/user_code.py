"""A backbone that is the user's code: how a config names it, and the options that it is called with."""

import contextlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, final

from filtra_cli.config import yaml_text

BUILT_IN_BACKBONES = ("convnet", "wide_resnet", "resnet", "unet")
OPTION_PREFIX = "model.options."  # of a key that sets one option, and leaves the others as they are


class CodeReference(NamedTuple):
    """The two parts of `FILE.py:NAME` or `package.module:NAME`."""

    location: str
    name: str

    @staticmethod
    def parse(backbone: str) -> "CodeReference":
        location, _, name = backbone.rpartition(":")  # the last colon, since a Windows path has one too
        return CodeReference(location, name)

    @property
    def is_file(self) -> bool:
        return self.location.endswith(".py")


def is_user_code(backbone: str) -> bool:
    return backbone not in BUILT_IN_BACKBONES


def names_file(backbone: str) -> bool:
    """Whether the backbone is `FILE.py:NAME`. That text can be made absolute or cut short as any path can."""
    return CodeReference.parse(backbone).is_file


def checked_backbone(text: str) -> str:
    """A valid value of `model.backbone`, or a `ValueError` that is worded to follow "must be"."""
    backbone = text.strip()
    if backbone.lower() in BUILT_IN_BACKBONES:
        return backbone.lower()
    reference = CodeReference.parse(backbone)
    is_module = all(part.isidentifier() for part in reference.location.split("."))
    if reference.name.isidentifier() and (reference.is_file or is_module):
        return backbone
    raise ValueError(f"one of {', '.join(BUILT_IN_BACKBONES)}, or your own as FILE.py:NAME or package.module:NAME")


@final
class Options(dict[str, Any]):
    """Keyword arguments. Like every other setting they can be hashed, and print as `--set` reads them."""

    def __repr__(self) -> str:
        return json.dumps(self, sort_keys=True, ensure_ascii=False)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))


def _typed_text(text: str) -> object:
    """The boolean or finite number that a text spells, or else the text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    return text


def option_value(value: object) -> Any:
    """An option with its type. A config's scalars are read as text, and no schema says what an option should be."""
    if isinstance(value, str):
        return _typed_text(value)
    if isinstance(value, list | tuple):
        return [option_value(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): option_value(item) for key, item in value.items()}
    if value is None or type(value) in (bool, int, float):
        return value
    raise ValueError("made of numbers, text, booleans and lists")


def checked_options(value: object) -> Options:
    """A valid value of `model.options`, from a mapping or its YAML text."""
    if isinstance(value, str):
        value = yaml_text.parse(value, "model.options") or {}
    if not isinstance(value, Mapping):
        raise ValueError("names with values, such as {width: 32}")
    return Options(option_value(value))
