"""Every setting of the schema under its dotted key, and the check of one value, which pydantic does."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from types import NoneType
from typing import TYPE_CHECKING, Any, Literal, final, get_args, get_origin

import pydantic
from annotated_types import Interval

from filtra_cli.config.annotations import Trait
from filtra_cli.config.schema import Config
from filtra_cli.config.user_code import names_file
from filtra_cli.errors import InputError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

_WORDS_FOR_UNSET = ("none", "off", "auto")
_MAX_QUOTED_CHARACTERS = 60  # of a wrong value, so that its error stays on a line or two
_EXPECTED_BY_TYPE = {
    bool: "true or false (or on, off, yes, no)",
    int: "a whole number",
    float: "a number such as 0.001 or 1e-3",
    str: "text",
}


def _walk(annotation: Any) -> Iterator[Any]:
    """An annotation and all that is nested in it. `int | None` gives itself, `int` and `NoneType`."""
    yield annotation
    for argument in get_args(annotation):
        yield from _walk(argument)


@final
@dataclass(frozen=True)
class Setting:
    """One field of the schema."""

    key: str
    annotation: Any

    @cached_property
    def _parts(self) -> list[Any]:
        return list(_walk(self.annotation))

    @cached_property
    def _adapter(self) -> "pydantic.TypeAdapter[Any]":
        # Built on first use: most of pydantic is imported only now, and `filtra --help` never needs it.
        return pydantic.TypeAdapter(self.annotation, config=pydantic.ConfigDict(allow_inf_nan=False))

    @cached_property
    def scalar_type(self) -> type | None:
        """`bool`, `int`, `float` or `str`, of the value or of a list's items. `None` for a choice among words."""
        return next((scalar for scalar in _EXPECTED_BY_TYPE if scalar in self._parts), None)

    @cached_property
    def choices(self) -> tuple[str, ...]:
        """The words to choose from. Empty if the setting is not a choice."""
        return next((get_args(part) for part in self._parts if get_origin(part) is Literal), ())

    @cached_property
    def is_list(self) -> bool:
        return any(get_origin(part) is tuple for part in self._parts)

    def has(self, trait: Trait) -> bool:
        return trait in self._parts

    def parse(self, value: object) -> Any:
        """A value from a file, a flag or Python as this setting's type, or an `InputError` that says what is wrong."""
        try:
            return self._adapter.validate_python(self._respell(value))
        except pydantic.ValidationError as error:
            expected = self._expected(error.errors()[0])
        except ValueError as error:
            expected = str(error)
        raise InputError(f"{self.key} must be {expected}, not {str(value)[:_MAX_QUOTED_CHARACTERS]!r}.")

    def _respell(self, value: object) -> object:
        """Turn the spellings that configs allow, such as `off`, `auto` and `1,3`, into those that pydantic reads."""
        word = str(value).strip().lower()
        if self.has(Trait.OFF_IS_ZERO) and (value is False or word == "off"):
            return 0
        # For text, `none` and `auto` may be meant as they stand: a column can have such a name.
        unset = value is None or (self.scalar_type is not str and word in _WORDS_FOR_UNSET)
        if unset and NoneType in self._parts:
            return None
        if self.is_list:
            return [self._respell_scalar(item) for item in _as_list(value)]
        return self._respell_scalar(value)

    def _respell_scalar(self, value: object) -> object:
        if self.scalar_type is str:
            return _as_text(value)
        word = str(value).strip().lower()
        if self.scalar_type in (int, float):
            try:
                return float(word)  # for whole numbers too, since pydantic does not read `1e3` as one
            except ValueError:
                return word
        return word

    def _expected(self, error: "ErrorDetails") -> str:
        """What the value should have been, worded to follow "must be"."""
        if error["type"] == "value_error":  # from a validator in the schema, which words it so
            return str(error["ctx"]["error"])
        if error["type"] == "too_long":
            return f"a list of at most {error['ctx']['max_length']} values"
        if error["type"] in ("greater_than_equal", "less_than_equal", "int_parsing_size"):
            for part in self._parts:
                if isinstance(part, Interval):
                    return f"from {part.ge:.10g} to {part.le:.10g}"
        if self.scalar_type is None:
            return f"one of {', '.join(self.choices)}"
        return _EXPECTED_BY_TYPE[self.scalar_type]


def _as_list(value: object) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return list(value)
    return str(value).split(",")


def _as_text(value: object) -> object:
    """A path or a whole number counts as text. Anything else is returned as it is, for pydantic to judge."""
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | int):
        return value
    if "\0" in str(value):  # no path can hold one
        raise ValueError("text")
    return str(value)


SECTIONS: dict[str, Any] = {field.name: field.type for field in fields(Config) if is_dataclass(field.type)}


def _all_settings() -> Iterator[Setting]:
    for field in fields(Config):
        if field.name not in SECTIONS:
            yield Setting(field.name, field.type)
    for name, section in SECTIONS.items():
        for field in fields(section):
            yield Setting(f"{name}.{field.name}", field.type)


SETTINGS = {setting.key: setting for setting in _all_settings()}


def keys_with(trait: Trait) -> tuple[str, ...]:
    """The dotted keys of the settings that have a trait, in the schema's order."""
    return tuple(key for key, setting in SETTINGS.items() if setting.has(trait))


def path_keys(settings: Mapping[str, Any]) -> tuple[str, ...]:
    """The keys whose values are paths. `model.backbone` is one if it is `FILE.py:NAME`."""
    if names_file(settings.get("model.backbone", "")):
        return (*keys_with(Trait.PATH), "model.backbone")
    return keys_with(Trait.PATH)
