"""GeoJSON (RFC 7946), with the older `crs` member that GDAL and QGIS write, and with QuPath's properties."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError, suggest
from filtra_cli.io.shapes.base import (
    AREA,
    IGNORE,
    THING,
    Drawing,
    Role,
    Shape,
    ShapeFile,
    label_of,
    require_shape_limit,
    role_of,
)
from filtra_cli.io.tables.numbers import read_numbers
from filtra_cli.messages import first_few

# The properties that may hold a class, in order of preference.
_CLASS_PROPERTIES = ("classification", "class_name", "classname", "class", "label", "category", "class_id")
_OTHER_QUPATH_PROPERTIES = {"objecttype", "islocked", "measurements"}
# An object that was drawn by hand may be larger than any detection, and may replace two fragments. Beyond that,
# an annotation is a region.
_REGION_AREA_FACTOR = 4
_MIN_REGION_DETECTIONS = 3
_ITEMS_TO_CHECK = 5  # of a list, to tell whether it is GeoJSON


class _Feature(NamedTuple):
    outline: Any
    properties: dict[str, Any]

    @property
    def qupath_type(self) -> str:
        """Such as "annotation", "detection" or "cell". Empty if the file is not QuPath's."""
        return str(self.properties.get("objectType") or self.properties.get("object_type") or "")


def read(file: ShapeFile) -> list[Drawing] | None:
    """The file's one drawing, or None if it is not GeoJSON."""
    if not _is_geojson(file.json):
        return None
    return [_read_drawing(file.json, file.path, file.config, file.objects)]


def _is_geojson(contents: Any) -> bool:
    if isinstance(contents, list):
        return all(_is_geojson(item) for item in contents[:_ITEMS_TO_CHECK])
    if isinstance(contents, dict):
        return contents.get("type") in ("Feature", "FeatureCollection")
    return isinstance(contents, shapely.Geometry)


def _read_drawing(contents: Any, path: Path, config: DataConfig, objects: bool) -> Drawing:
    drawing = Drawing(path, [], system=_system_name(contents))
    features = list(_features_in(contents))
    require_shape_limit(len(features), path)
    features = _drawable(features, config, drawing)
    if objects:
        features = _split_multipoints(features)

    # QuPath works in pixels. Our own files have its properties too, but may be on a map.
    written_by_us = isinstance(contents, dict) and "generator" in contents
    if any(feature.qupath_type for feature in features) and not drawing.system and not written_by_us:
        drawing.system = None
    features = _resolve_qupath_types(features, objects, drawing)

    angles = _angles(features, config.angle_column, path) if config.angle_column else {}
    labels = _labels(features, config.target, drawing)
    for number, (feature, label) in enumerate(zip(features, labels, strict=True)):
        drawing.shapes.append(Shape(feature.outline, label, role_of(label), angles.get(number, math.nan)))
    return drawing


def _features_in(value: Any) -> Iterator[_Feature]:
    """Those of a collection, a list, a single feature or a bare geometry."""
    if isinstance(value, list):
        for item in value:
            yield from _features_in(item)
    elif not isinstance(value, dict):
        yield _Feature(value, {})
    elif "features" in value:
        yield from _features_in(list(value["features"]))
    else:
        yield _Feature(value.get("geometry"), value.get("properties") or {})


def _system_name(contents: Any) -> str:
    """The coordinate system in the `crs` member, in any of its forms, or an empty string."""
    crs = contents.get("crs") if isinstance(contents, dict) else None
    if not isinstance(crs, dict):
        return str(crs or "")
    properties = crs.get("properties") or {}
    name = properties.get("name") or properties.get("href")
    if name:
        return str(name)
    return f"EPSG:{properties['code']}" if "code" in properties else ""


def _drawable(features: list[_Feature], config: DataConfig, drawing: Drawing) -> list[_Feature]:
    """Those with a geometry. Beside polygons, points and lines count only if `data.line_width` is set."""
    valid = [each for each in features if isinstance(each.outline, shapely.Geometry) and not each.outline.is_empty]
    if len(valid) < len(features):
        drawing.file_warnings.append("features with no geometry or a broken one, which are left out")
    polygons = [feature for feature in valid if shapely.get_dimensions(feature.outline) == 2]
    if config.line_width is not None or not polygons:
        return valid
    if len(polygons) < len(valid):
        drawing.file_warnings.append("points or lines, which are left out; data.line_width draws them")
    return polygons


def _split_multipoints(features: list[_Feature]) -> list[_Feature]:
    """Each point is an object: QuPath's counting tool saves all its clicks as one MultiPoint."""
    split = []
    for feature in features:
        if feature.outline.geom_type == "MultiPoint":
            split += [_Feature(point, feature.properties) for point in feature.outline.geoms]
        else:
            split.append(feature)
    return split


def _resolve_qupath_types(features: list[_Feature], objects: bool, drawing: Drawing) -> list[_Feature]:
    """The features to learn, where QuPath has both annotations and detections. Labelled areas go to `drawing`."""
    annotations = [feature for feature in features if feature.qupath_type == "annotation"]
    detections = [feature.outline for feature in features if feature.qupath_type in ("detection", "cell")]
    if not annotations or not detections:
        return features
    largest_area = shapely.area(detections).max()
    centres = shapely.STRtree(shapely.centroid(detections))

    def is_region(feature: _Feature) -> bool:
        """An annotation is a region, or else an object that was drawn to correct the detections."""
        if feature.qupath_type != "annotation":
            return False
        if _qupath_role(feature) != THING or feature.outline.area > _REGION_AREA_FACTOR * largest_area:
            return True
        return len(centres.query(shapely.make_valid(feature.outline), "contains")) >= _MIN_REGION_DETECTIONS

    regions = [annotation for annotation in annotations if is_region(annotation)]
    if not regions:
        return features
    if not objects:
        drawing.file_warnings.append(
            "annotations and detections; the annotations are the labels, and the detections are left out"
        )
        return annotations
    drawing.file_warnings.append("annotations around detections, which are taken as the area that was labelled")
    for region in regions:
        role = IGNORE if _qupath_role(region) == IGNORE else AREA
        drawing.shapes.append(Shape(region.outline, role=role))
    return [feature for feature in features if not is_region(feature)]


def _qupath_role(feature: _Feature) -> Role:
    return role_of(label_of(_property(feature, "classification")))


def _property(feature: _Feature, key: str) -> Any:
    value = feature.properties.get(key)
    if isinstance(value, dict):  # QuPath's class, with one name or several
        return value.get("name") or ": ".join(value.get("names", ()))
    return value


def _property_names(features: list[_Feature]) -> list[str]:
    """In order of first appearance."""
    return list(dict.fromkeys(key for feature in features for key in feature.properties))


def _named_property(features: list[_Feature], name: str, path: Path) -> list[Any]:
    """Each feature's value of a property that the user named, in any letter case."""
    if not features:
        return []
    keys = _property_names(features)
    matches = [name] if name in keys else [key for key in keys if key.casefold() == name.casefold()]
    if not matches:
        raise InputError(f"No feature of {path} has '{name}'.{suggest(name, keys)} They have {first_few(keys, 12)}.")
    return [_property(feature, matches[0]) for feature in features]


def _angles(features: list[_Feature], name: str, path: Path) -> dict[int, float]:
    """The angles by feature number, from 0, of the features that have one."""
    values = _named_property(features, name, path)
    cells = {number: str(value) for number, value in enumerate(values) if value is not None}
    return read_numbers(cells, lambda number: f"{path}, feature {number + 1}, '{name}'")


def _labels(features: list[_Feature], target: str | None, drawing: Drawing) -> list[str]:
    """Each feature's class, from the property `target`, or else from a usual one. It is empty for no class."""
    no_labels = [""] * len(features)
    if target is not None:
        if target.lower() == "none":
            return no_labels
        return [label_of(value) for value in _named_property(features, target, drawing.path)]

    keys_by_name = {key.casefold(): key for key in _property_names(features)}
    for name in _CLASS_PROPERTIES:
        if name not in keys_by_name:
            continue
        key = keys_by_name[name]
        labels = [label_of(_property(feature, key)) for feature in features]
        most_have_one = sum(map(bool, labels)) > len(features) / 2
        if key == "classification" or most_have_one:
            drawing.file_warnings.append(f"classes in the property '{key}'; --target names another, or none")
            return labels
    if keys_by_name.keys() - _OTHER_QUPATH_PROPERTIES:
        drawing.file_warnings.append(
            "no property that is known as a class, so all shapes are one class; --target names one"
        )
    return no_labels
