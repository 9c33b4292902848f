"""From loose values to a checked `Config`, and back. On the way, settings are a flat dict of dotted keys."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from filtra_cli.config import yaml_text
from filtra_cli.config.consistency import check_consistency
from filtra_cli.config.schema import CONFIG_FORMAT, Config
from filtra_cli.config.settings import SECTIONS, SETTINGS, Setting
from filtra_cli.config.user_code import OPTION_PREFIX, Options
from filtra_cli.errors import InputError, suggest

Settings = dict[str, Any]


def flatten(tree: Mapping[str, object], prefix: str = "") -> Settings:
    """`{"train.lr": 1}` for `{"train": {"lr": 1}}`. A key that is given in both ways is refused."""
    flat: Settings = {}
    for name, value in tree.items():
        key = prefix + str(name).strip()
        if key in SECTIONS and value is None:  # a heading with nothing under it
            continue
        entries = {key: value}
        if isinstance(value, Mapping) and key not in SETTINGS:
            entries = flatten(value, f"{key}.")
        duplicates = flat.keys() & entries.keys()
        if duplicates:
            raise InputError(f"duplicate key '{min(duplicates)}'. Keep one.")
        flat |= entries
    return flat


def _find_setting(key: str, value: object) -> Setting:
    """The setting of that key, or an `InputError` that suggests the key that was meant."""
    if key in SETTINGS:
        return SETTINGS[key]
    if key in SECTIONS:
        raise InputError(f"'{key}' is a section: it holds keys, not the value {value!r}.")
    name = key.rpartition(".")[2].lower()
    for known_key in SETTINGS:
        if known_key.endswith(f".{name}"):
            raise InputError(f"unknown key '{key}'. Did you mean '{known_key}'?")
    raise InputError(f"unknown key '{key}'.{suggest(key, SETTINGS)}")


def _parse(key: str, value: object) -> Any:
    if key.startswith(OPTION_PREFIX):
        return SETTINGS["model.options"].parse({key: value})[key]
    return _find_setting(key, value).parse(value)


def parse_settings(tree: Mapping[str, object], source: str = "") -> Settings:
    """Nested or dotted settings, each checked and converted to its type. `source` is named in errors."""
    try:
        return {key: _parse(key, value) for key, value in flatten(tree).items()}
    except InputError as error:
        if not source:
            raise
        raise InputError(f"{source}: {error}") from None


def _with_options_gathered(settings: Settings) -> Settings:
    """The settings with each `model.options.NAME` moved into `model.options`."""
    gathered = {key: value for key, value in settings.items() if not key.startswith(OPTION_PREFIX)}
    options = {key.removeprefix(OPTION_PREFIX): value for key, value in settings.items() if key not in gathered}
    return gathered | {"model.options": Options(settings.get("model.options", {}) | options)}


def build(settings: Settings) -> Config:
    """The config with these parsed settings over the defaults. Settings that contradict each other are refused."""
    top_level: dict[str, Any] = {}
    by_section: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
    for key, value in _with_options_gathered(settings).items():
        section, _, name = key.rpartition(".")
        if section:
            by_section[section][name] = value
        else:
            top_level[name] = value
    sections = {name: SECTIONS[name](**values) for name, values in by_section.items()}
    config = Config(**top_level, **sections)
    check_consistency(config)
    return config


def settings_of(config: Config) -> Settings:
    """Every setting of a config, by its dotted key."""
    return flatten(asdict(config))


def differences(before: Config, after: Config) -> Settings:
    """The settings of `after` that differ from those of `before`."""
    earlier = settings_of(before)
    return {key: value for key, value in settings_of(after).items() if value != earlier[key]}


def _with_lists_for_tuples(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists_for_tuples(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(value)
    return value


def to_tree(config: Config) -> dict[str, Any]:
    """The stored form: nested, with its format, and made of what JSON and YAML can hold."""
    return {"format": CONFIG_FORMAT, **_with_lists_for_tuples(asdict(config))}


def from_tree(tree: Mapping[str, Any], source: str) -> Config:
    """The config of a stored form that is in today's format. `runs/migrate.py` brings older ones there."""
    settings = {key: value for key, value in tree.items() if key != "format"}
    return build(parse_settings(settings, source))


def to_yaml(config: Config) -> str:
    return yaml_text.dump(to_tree(config))
