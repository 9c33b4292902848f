"""GeoJSON (RFC 7946), with the older `crs` member that GDAL and QGIS write, and with QuPath's properties."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError, suggest
from filtra_cli.io.shapes.base import AREA, THING, Drawing, Shape, label_of, require_few, role_of
from filtra_cli.io.tables.numbers import read_numbers
from filtra_cli.messages import some

_GEOMETRIES = {"Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon"}
_CLASSES = ("classification", "class_name", "classname", "class", "label", "category", "class_id")


def as_geometry(value: dict[str, Any]) -> Any:
    """A JSON object as shapely's, if it is a geometry, which takes far less memory. A broken one becomes `False`."""
    kind = value.get("type")
    if kind == "GeometryCollection" and isinstance(parts := value.get("geometries"), list):
        return shapely.GeometryCollection([part for part in parts if isinstance(part, shapely.Geometry)])
    if not (isinstance(kind, str) and kind in _GEOMETRIES and "coordinates" in value):
        return value
    try:
        return shapely.geometry.shape(value)
    except (ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
        return False


def _features(value: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    if isinstance(value, dict) and "features" not in value:
        yield value.get("geometry"), value.get("properties") or {}
    elif isinstance(value, dict | list):
        for item in value["features"] if isinstance(value, dict) else value:
            yield from _features(item)
    else:
        yield value, {}


def is_geojson(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(is_geojson, value[:5]))
    kind = value.get("type") if isinstance(value, dict) else None
    return kind in ("Feature", "FeatureCollection") or isinstance(value, shapely.Geometry)


def _value(value: Any) -> Any:
    """QuPath's class is an object, with one name or several."""
    return value.get("name") or ": ".join(value.get("names", ())) if isinstance(value, dict) else value


def _column(rows: list[dict[str, Any]], wanted: str, path: Path) -> list[Any]:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    key = wanted if wanted in keys else next((key for key in keys if key.casefold() == wanted.casefold()), None)
    if key is None and rows:
        raise InputError(f"No feature of {path} has '{wanted}'.{suggest(wanted, keys)} They have {some(keys, 12)}.")
    return [_value(row.get(key or "")) for row in rows]


def _labels(rows: list[dict[str, Any]], target: str | None, drawing: Drawing) -> list[str]:
    if target is not None:
        return [""] * len(rows) if target.lower() == "none" else [*map(label_of, _column(rows, target, drawing.path))]
    keys = {key.casefold(): key for row in rows for key in row}
    for key in (keys[name] for name in _CLASSES if name in keys):
        labels = [label_of(_value(row.get(key))) for row in rows]
        if key == "classification" or 2 * sum(map(bool, labels)) > len(rows):
            drawing.notes.append(f"classes in the property '{key}'; --target names another, or none")
            return labels
    if keys.keys() - {"objecttype", "islocked", "measurements"}:
        drawing.notes.append("no property that is known as a class, so all shapes are one class; --target names one")
    return [""] * len(rows)


def _system(value: Any) -> str:
    member = value.get("crs") if isinstance(value, dict) else None
    stated = member.get("properties") or {} if isinstance(member, dict) else {"name": member or ""}
    return str(stated.get("name") or stated.get("href") or (f"EPSG:{stated['code']}" if "code" in stated else ""))


def read_geojson(value: Any, path: Path, config: DataConfig, objects: bool) -> Drawing:
    every = list(_features(value))
    require_few(len(every), path)
    found = [(outline, row) for outline, row in every if isinstance(outline, shapely.Geometry) and not outline.is_empty]
    drawing = Drawing(path, [], system=_system(value))
    drawing.notes += ["features with no geometry or a broken one, which are left out"] * (len(found) < len(every))
    if config.line_width is None and (flat := [item for item in found if shapely.get_dimensions(item[0]) == 2]):
        drawing.notes += ["points or lines, which are left out; data.line_width draws them"] * (len(flat) < len(found))
        found = flat
    kinds = [str(row.get("objectType") or row.get("object_type") or "") for _, row in found]
    if any(kinds) and not drawing.system and not (isinstance(value, dict) and "generator" in value):
        drawing.system = None
    if "annotation" in kinds and {"detection", "cell"} & set(kinds):
        use = "the area that was labelled" if objects else "the labels, and the detections are left out"
        drawing.notes.append(f"annotations and detections; the annotations are {use}")
        drawing.shapes += [
            Shape(item[0], role=AREA) for item, k in zip(found, kinds, strict=True) if k == "annotation" and objects
        ]
        found = [item for item, kind in zip(found, kinds, strict=True) if (kind == "annotation") != objects]
    rows, angles = [row for _, row in found], dict[int, float]()
    if config.angle_column:
        cells = {n: str(cell) for n, cell in enumerate(_column(rows, config.angle_column, path)) if cell is not None}
        angles = read_numbers(cells, lambda n: f"{path}, feature {n + 1}, '{config.angle_column}'")
    for number, ((outline, _), label) in enumerate(zip(found, _labels(rows, config.target, drawing), strict=True)):
        drawing.shapes.append(Shape(outline, label, role_of(label) if label else THING, angles.get(number, math.nan)))
    return drawing
