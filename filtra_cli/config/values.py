"""Turning loose values into a checked `Config`, and back. Settings travel as a flat dict of dotted keys."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import yaml

from filtra_cli.config.schema import CONFIG_FORMAT, Band, Config
from filtra_cli.errors import InputError, suggest
from filtra_cli.files import check_format
from filtra_cli.limits import MAX_IMAGE_CHANNELS, MAX_ROTATIONS

Settings = dict[str, Any]

_SECTIONS: dict[str, Any] = {item.name: item.type for item in fields(Config) if is_dataclass(item.type)}
TYPES: dict[str, Any] = {item.name: item.type for item in fields(Config) if item.name not in _SECTIONS} | {
    f"{name}.{item.name}": item.type for name, section in _SECTIONS.items() for item in fields(section)
}
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def flatten(tree: Mapping[str, object], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        name = f"{prefix}{str(key).strip()}"
        if name in _SECTIONS and value is None:
            continue
        more = flatten(value, f"{name}.") if isinstance(value, Mapping) and name not in TYPES else {name: value}
        if repeated := flat.keys() & more.keys():
            raise InputError(f"duplicate key '{min(repeated)}'. Keep one.")
        flat |= more
    return flat


def _number(value: object, kind: type) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError("a whole number" if kind is int else "a number such as 0.001 or 1e-3")
    return kind(number)


def _convert(value: object, kind: Any) -> object:
    """The value as that type, or a ValueError that says what was expected."""
    origin, options = get_origin(kind), get_args(kind)
    word = str(value).strip().lower()
    if origin in (Union, UnionType):
        inner = next(option for option in options if option is not NoneType)
        unset = value is None or (inner is not str and word in ("none", "off", "auto"))
        return None if unset else _convert(value, inner)
    if origin is Annotated:
        number, (low, high) = _number(value, options[0]), options[1]
        if not low <= number <= high:
            raise ValueError(f"from {low:.10g} to {high:.10g}")
        return number
    if origin is Literal:
        if word not in options:
            raise ValueError(f"one of {', '.join(options)}")
        return word
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [] if value is None else str(value).split(",")
        if len(items) > (most := MAX_IMAGE_CHANNELS if options[0] is Band else 64):
            raise ValueError(f"a list of at most {most} values")
        return tuple(_convert(item, options[0]) for item in items)
    if kind is bool:
        if word not in _SWITCHES:
            raise ValueError("true or false (or on, off, yes, no)")
        return _SWITCHES[word]
    if kind is str:
        value = "" if value is None else value
        if not isinstance(value, str | os.PathLike | int) or isinstance(value, bool) or "\0" in str(value):
            raise ValueError("text")
        return str(value)
    return _number(value, kind)


def _group(name: str) -> str:
    match = re.fullmatch(r"([cd])_?([0-9]{1,9})", name.strip().lower())
    if match is None or not 1 <= int(match[2]) <= MAX_ROTATIONS:
        raise ValueError(f"cN or dN, such as c4 or d8, with N from 1 to {MAX_ROTATIONS}")
    return f"{match[1]}{int(match[2])}"


def _device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:[0-9]{1,3})?", name.strip().lower()):
        raise ValueError("auto, cpu, cuda, cuda:N or mps")
    return name.strip().lower()


def _task(name: str) -> str:
    return name.strip().lower()


def _timm_name(name: str) -> str | None:
    if name.strip().lower() in ("true", "yes", "on", ""):
        raise ValueError("the name of a timm model, such as tf_efficientnet_lite0")
    return None if name.strip().lower() in ("none", "false", "no", "off") else name.strip()


def _plane(name: str) -> str:
    if not re.fullmatch(r"[1-9][0-9]{0,8}|middle|max|mean|all", name.strip().lower()):
        raise ValueError("a number from 1, middle, max, mean or all")
    return name.strip().lower()


def _ignored(text: str) -> str:
    text = text.replace(" ", "").lower()
    if not re.fullmatch(r"none|((-?[0-9]{1,10}(\.[0-9]+)?(e[-+]?[0-9]+)?|#[0-9a-f]{6})(,|$))+", text):
        raise ValueError("none, or values such as 255 or '#e0e0c0', with commas between them")
    return text


def _background(text: str) -> str:
    if not re.fullmatch(r"none|[0-9]{1,10}|#[0-9a-f]{6}", text.strip().lower()):
        raise ValueError("none, or a mask value such as 255 or '#ffffff'")
    return text.strip().lower()


_NAMES = {
    "data.background": _background,
    "task": _task,
    "data.ignore": _ignored,
    "data.plane": _plane,
    "model.group": _group,
    "train.device": _device,
    "model.pretrained": _timm_name,
}
_MAY_BE_OFF = {"model.dropout", "augment.shift", "augment.scale", "augment.contrast"} | {
    f"train.{name}" for name in ("average", "label_smoothing", "weight_decay", "warmup", "momentum")
}


def checked(tree: Mapping[str, object], source: str = "") -> Settings:
    """Nested or dotted settings as typed values. `source` is named in errors."""
    result = {}
    try:
        for key, value in flatten(tree).items():
            if key in _SECTIONS:
                raise InputError(f"'{key}' is a section: it holds keys, not the value {value!r}.")
            if key not in TYPES:
                same_ending = [known for known in TYPES if known.endswith("." + key.rsplit(".")[-1].lower())]
                hint = f" Did you mean '{same_ending[0]}'?" if same_ending else suggest(key, TYPES)
                raise InputError(f"unknown key '{key}'.{hint}")
            try:
                off = key in _MAY_BE_OFF and (value is False or str(value).strip().lower() == "off")
                converted = _convert(0 if off else value, TYPES[key])
                result[key] = _NAMES[key](str(converted)) if key in _NAMES and converted is not None else converted
            except ValueError as error:
                raise InputError(f"{key} must be {error}, not {str(value)[:60]!r}.") from None
    except InputError as error:
        raise InputError(f"{source}: {error}" if source else str(error)) from None
    return result


def build(settings: Settings) -> Config:
    """A config from checked settings over the defaults, once they are known to fit each other."""
    sections = {
        name: section(**{key.split(".")[1]: value for key, value in settings.items() if key.startswith(f"{name}.")})
        for name, section in _SECTIONS.items()
    }
    config = Config(**{key: value for key, value in settings.items() if "." not in key}, **sections)
    model, data = config.model, config.data
    if data.period not in (180, 360):
        raise InputError(f"data.period is 360 for a heading or 180 for an axis, not {data.period}.")
    if data.period != 360 and not data.angle_column:
        raise InputError("--period describes the angles in a table. Name their column with --angle-column.")
    if data.unlabelled and data.name != "images":
        raise InputError(f"--unlabelled goes with your own images in --data, and not with {data.name}.")
    if data.more_labels and not data.unlabelled:
        raise InputError("--more-labels labels some of the unlabelled images. Say where those are with --unlabelled.")
    if not model.channels:
        raise InputError("model.channels needs at least one value.")
    if model.backbone == "wide_resnet" and ((model.depth - 4) % 6 or len(model.channels) != 3):
        raise InputError("A wide_resnet needs a model.depth of 6n + 4, such as 16 or 28, and three model.channels.")
    if model.backbone != "convnet" and model.kernel_size % 2 == 0:
        raise InputError(f"A {model.backbone} needs an odd model.kernel_size, so that its shortcuts fit.")
    if model.backbone == "unet" and len(model.channels) > 7:
        raise InputError("A unet has at most seven levels, one for each of model.channels.")
    if len(model.scalars) > (len(model.channels) if model.backbone == "unet" else 0):
        raise InputError("model.scalars has a number for each of a unet's first levels, and no more.")
    if model.weights and not model.pretrained:
        raise InputError("model.weights is for a timm model. Name it in model.pretrained; for a run's, use --init.")
    if model.pretrained and model.antialias:
        raise InputError("model.antialias cannot smooth a pretrained network's own layers. Drop one of the two.")
    if model.pretrained and 4 % int(model.group[1:]):
        raise InputError(
            f"A pretrained network is exact only for quarter turns and flips, and model.group={model.group} has "
            "other angles. Use d4, or c4 where a mirror image is another thing."
        )
    return config


def settings_of(config: Config) -> Settings:
    return flatten(asdict(config))


def differences(before: Config, after: Config) -> Settings:
    """The settings of `after` that differ from `before`."""
    old = settings_of(before)
    return {key: value for key, value in settings_of(after).items() if value != old[key]}


def to_tree(config: Config) -> dict[str, Any]:
    """The stored form: nested, versioned, and made of what JSON and YAML can hold."""

    def plain(value: object) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return list(value) if isinstance(value, tuple) else value

    return {"format": CONFIG_FORMAT, **plain(asdict(config))}


# The last format without a key, the key, and what its absence meant.
_OLD_DEFAULTS = [
    (1, "train.balance", "never"),
    (2, "model.start", "he"),
    (2, "model.pretrained_norm", False),
    (2, "data.area_size", 0),
]


def defaults_of(version: int) -> Settings:
    """What a config of that format meant by not having a key."""
    return {key: value for last, key, value in _OLD_DEFAULTS if version <= last}


def from_tree(tree: Mapping[str, Any], source: str) -> Config:
    check_format(tree.get("format"), CONFIG_FORMAT, source)
    settings = checked({key: value for key, value in tree.items() if key != "format"}, source)
    return build(defaults_of(tree["format"]) | settings)


def to_yaml(config: Config) -> str:
    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))
    return yaml.dump(to_tree(config), Dumper=Dumper, sort_keys=False, allow_unicode=True, width=120)
