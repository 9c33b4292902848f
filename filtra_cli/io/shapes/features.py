"""Outlines with named properties, as several formats have them, and how those give classes and angles."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from filtra_cli.errors import InputError, suggest
from filtra_cli.io.shapes.base import Drawing, Plane, Shape, ShapeFile, label_of, require_shape_limit, role_of
from filtra_cli.io.tables.numbers import read_numbers
from filtra_cli.messages import first_few

# The properties that may hold a class, in order of preference.
_CLASS_PROPERTIES = ("classification", "class_name", "classname", "class", "label", "category", "class_id")
_OTHER_QUPATH_PROPERTIES = {"objecttype", "islocked", "measurements"}


class Feature(NamedTuple):
    outline: Any
    properties: dict[str, Any]
    plane: Plane | None = None

    def value_of(self, key: str) -> Any:
        value = self.properties.get(key)
        if isinstance(value, dict):  # QuPath's class, with one name or several
            return value.get("name") or ": ".join(value.get("names", ()))
        return value


def drawable(features: list[Feature], file: ShapeFile, drawing: Drawing) -> list[Feature]:
    """Those with a geometry. Beside polygons, points and lines count only if `data.line_width` is set."""
    require_shape_limit(len(features), file.path)
    valid = [each for each in features if isinstance(each.outline, shapely.Geometry) and not each.outline.is_empty]
    if len(valid) < len(features):
        drawing.file_warnings.append("features with no geometry or a broken one, which are left out")
    polygons = [feature for feature in valid if shapely.get_dimensions(feature.outline) == 2]
    if file.config.line_width is not None or not polygons:
        return _split_multipoints(valid) if file.objects else valid
    if len(polygons) < len(valid):
        drawing.file_warnings.append("points or lines, which are left out; data.line_width draws them")
    return polygons


def as_shapes(features: list[Feature], file: ShapeFile, drawing: Drawing, class_key: str | None = None) -> list[Shape]:
    """The features with their classes and angles. `class_key` is the property in which the format has its class."""
    config = file.config
    angles = _angles(features, config.angle_column, file.path) if config.angle_column else {}
    if config.target is None:
        key = class_key or _usual_class_key(features, drawing, config.literal)
        values = [feature.value_of(key) if key else None for feature in features]
    elif config.target.lower() == "none":
        values = [None] * len(features)
    else:
        values = _named_property(features, config.target, file.path)

    shapes = []
    for number, (feature, value) in enumerate(zip(features, values, strict=True)):
        label = label_of(value)
        shapes.append(Shape(feature.outline, label, role_of(label), angles.get(number, math.nan), feature.plane))
    return shapes


def _split_multipoints(features: list[Feature]) -> list[Feature]:
    """Each point is an object: the counting tools of QuPath and ImageJ save all clicks as one MultiPoint."""
    split = []
    for feature in features:
        if feature.outline.geom_type == "MultiPoint":
            split += [feature._replace(outline=point) for point in feature.outline.geoms]
        else:
            split.append(feature)
    return split


def _property_names(features: list[Feature]) -> list[str]:
    """In order of first appearance."""
    return list(dict.fromkeys(key for feature in features for key in feature.properties))


def _named_property(features: list[Feature], name: str, path: Path) -> list[Any]:
    """Each feature's value of a property that the user named, in any letter case."""
    if not features:
        return []
    keys = _property_names(features)
    matches = [name] if name in keys else [key for key in keys if key.casefold() == name.casefold()]
    if not matches:
        raise InputError(f"No feature of {path} has '{name}'.{suggest(name, keys)} They have {first_few(keys, 12)}.")
    return [feature.value_of(matches[0]) for feature in features]


def _angles(features: list[Feature], name: str, path: Path) -> dict[int, float]:
    """The angles by feature number, from 0, of the features that have one."""
    values = _named_property(features, name, path)
    cells = {number: str(value) for number, value in enumerate(values) if value is not None}
    return read_numbers(cells, lambda number: f"{path}, feature {number + 1}, '{name}'")


def _usual_class_key(features: list[Feature], drawing: Drawing, literal: bool) -> str | None:
    """The first of the usual properties that most features have, or else the first that any has.

    With `literal`, as in earlier releases, a property that only some have is no class.
    """
    keys_by_name = {key.casefold(): key for key in _property_names(features)}
    keys = [keys_by_name[name] for name in _CLASS_PROPERTIES if name in keys_by_name]
    counts = {key: sum(bool(label_of(feature.value_of(key))) for feature in features) for key in keys}
    candidates = [key for key in keys if key == "classification" or counts[key] > len(features) / 2]
    if not literal:
        candidates += [key for key in keys if counts[key]]
    if candidates:
        drawing.file_warnings.append(f"classes in the property '{candidates[0]}'; --target names another, or none")
        return candidates[0]
    if keys_by_name.keys() - _OTHER_QUPATH_PROPERTIES:
        drawing.file_warnings.append(
            "no property that is known as a class, so all shapes are one class; --target names one"
        )
    return None
