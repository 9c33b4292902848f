"""The XML of Aperio's ImageScope: layers of regions, in pixels of the slide's finest level."""

from typing import Any
from xml.etree.ElementTree import Element

import shapely

from filtra_cli.io.shapes.base import Drawing, ShapeFile, ellipse_in, outline_through
from filtra_cli.io.shapes.features import Feature, as_shapes, drawable

# A region's `Type`. Any other is an outline through its vertices.
_RECTANGLE = "1"
_ELLIPSE = "2"
_ARROW_AND_RULER = ("3", "4")


def read(file: ShapeFile) -> list[Drawing] | None:
    """The file's one drawing, or None if it is not Aperio's."""
    if file.xml.tag != "Annotations":
        return None
    drawing = Drawing(file.path, [])
    features = [feature for layer in file.xml.iterfind("Annotation") for feature in _features_in(layer)]
    drawing.shapes = as_shapes(drawable(features, file, drawing), file, drawing, class_key="layer")
    return [drawing]


def _attributes(element: Element) -> dict[str, str]:
    return {each.get("Name", ""): each.get("Value", "") for each in element.iterfind("Attributes/Attribute")}


def _layer_name(layer: Element) -> str:
    """Its name, or else its description, its one attribute's name, or its number."""
    attributes = _attributes(layer)
    name = layer.get("Name") or attributes.pop("Description", "")
    if not name and list(attributes.values()) == [""]:
        [name] = attributes
    return name or f"layer {layer.get('Id', 1)}"


def _features_in(layer: Element) -> list[Feature]:
    """A layer's regions, less what its negative pen excludes."""
    name = _layer_name(layer)
    features = []
    excluded = []
    for region in layer.iterfind("Regions/Region"):
        if region.get("Type") in _ARROW_AND_RULER:
            continue
        if region.get("NegativeROA") == "1":
            excluded.append(shapely.make_valid(_outline(region)))
        else:
            properties = {**_attributes(region), "layer": name, "text": region.get("Text")}
            features.append(Feature(_outline(region), properties))
    holes = shapely.STRtree(excluded)
    return [feature._replace(outline=_without_holes(feature.outline, holes)) for feature in features]


def _without_holes(outline: Any, holes: Any) -> Any:
    """A region that lies within a hole is an island, and stays."""
    nearby = holes.geometries[holes.query(outline)]
    if not len(nearby):
        return outline
    valid = shapely.make_valid(outline)
    return valid.difference(shapely.union_all(nearby[~shapely.covers(nearby, valid)]))


def _outline(region: Element) -> Any:
    points = [(float(vertex.attrib["X"]), float(vertex.attrib["Y"])) for vertex in region.iterfind("Vertices/Vertex")]
    if len(points) == 2 and region.get("Type") in (_RECTANGLE, _ELLIPSE):  # opposite corners
        bounds = shapely.MultiPoint(points).bounds
        return ellipse_in(*bounds) if region.get("Type") == _ELLIPSE else shapely.box(*bounds)
    return outline_through(points)
