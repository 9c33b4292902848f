"""GeoJSON (RFC 7946), with the older `crs` member that GDAL and QGIS write, and with QuPath's properties."""

from collections.abc import Iterator
from typing import Any

import shapely

from filtra_cli.io.shapes.base import (
    AREA,
    IGNORE,
    THING,
    Drawing,
    GeometryOnPlane,
    Plane,
    Role,
    Shape,
    ShapeFile,
    label_of,
    role_of,
)
from filtra_cli.io.shapes.features import Feature, as_shapes, drawable

# An object that was drawn by hand may be larger than any detection, and may replace two fragments. Beyond that,
# an annotation is a region.
_REGION_AREA_FACTOR = 4
_MIN_REGION_DETECTIONS = 3
_ITEMS_TO_CHECK = 5  # of a list, to tell whether it is GeoJSON


def read(file: ShapeFile) -> list[Drawing] | None:
    """The file's one drawing, or None if it is not GeoJSON."""
    if not _is_geojson(file.json):
        return None
    return [_read_drawing(file)]


def _is_geojson(contents: Any) -> bool:
    if isinstance(contents, list):
        return all(_is_geojson(item) for item in contents[:_ITEMS_TO_CHECK])
    if isinstance(contents, dict):
        return contents.get("type") in ("Feature", "FeatureCollection")
    return isinstance(contents, shapely.Geometry | GeometryOnPlane)


def _read_drawing(file: ShapeFile) -> Drawing:
    contents = file.json
    drawing = Drawing(file.path, [], system=_system_name(contents))
    features = drawable(list(_features_in(contents)), file, drawing)
    if any(feature.plane for feature in features):  # QuPath leaves out the member for the first plane
        features = [feature._replace(plane=feature.plane or Plane()) for feature in features]

    # QuPath works in pixels. Our own files have its properties too, but may be on a map.
    written_by_us = isinstance(contents, dict) and "generator" in contents
    if any(map(_qupath_type, features)) and not drawing.system and not written_by_us:
        drawing.system = None
    features = _resolve_qupath_types(features, file.objects, drawing)
    drawing.shapes += as_shapes(features, file, drawing)
    return drawing


def _feature(geometry: Any, properties: dict[str, Any]) -> Feature:
    if isinstance(geometry, GeometryOnPlane):
        return Feature(geometry.outline, properties, geometry.plane)
    return Feature(geometry, properties)


def _features_in(value: Any) -> Iterator[Feature]:
    """Those of a collection, a list, a single feature or a bare geometry."""
    if isinstance(value, list):
        for item in value:
            yield from _features_in(item)
    elif not isinstance(value, dict):
        yield _feature(value, {})
    elif "features" in value:
        yield from _features_in(list(value["features"]))
    else:
        yield _feature(value.get("geometry"), value.get("properties") or {})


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


def _resolve_qupath_types(features: list[Feature], objects: bool, drawing: Drawing) -> list[Feature]:
    """The features to learn, where QuPath has both annotations and detections. Labelled areas go to `drawing`."""
    annotations = [feature for feature in features if _qupath_type(feature) == "annotation"]
    detections = [feature.outline for feature in features if _qupath_type(feature) in ("detection", "cell")]
    if not annotations or not detections:
        return features
    largest_area = shapely.area(detections).max()
    centres = shapely.STRtree(shapely.centroid(detections))

    def is_region(feature: Feature) -> bool:
        """An annotation is a region, or else an object that was drawn to correct the detections."""
        if _qupath_type(feature) != "annotation":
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
        drawing.shapes.append(Shape(region.outline, role=role, plane=region.plane))
    return [feature for feature in features if not is_region(feature)]


def _qupath_type(feature: Feature) -> str:
    """Such as "annotation", "detection" or "cell". Empty if the file is not QuPath's."""
    return str(feature.properties.get("objectType") or feature.properties.get("object_type") or "")


def _qupath_role(feature: Feature) -> Role:
    return role_of(label_of(feature.value_of("classification")))
