"""A table with a row for each object: its image, a point on it or a box around it, and its angle or class."""

import math
import re
from typing import NamedTuple

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import read_numbers

# The headings of Fiji, napari, CellProfiler, scikit-image and QuPath, in lower case without spaces or punctuation.
_PREFIX = "(centroid|centre|center|locationcenter|pos|position|c)?"
_UNIT = "m?(px|pixels?)?"
_SUFFIX = "(centroid|centre|center)"
_HEADINGS = {
    "x": f"{_PREFIX}x{_UNIT}|x{_SUFFIX}|col(umn)?|(axis|centroid)1",
    "y": f"{_PREFIX}y{_UNIT}|y{_SUFFIX}|row|(axis|centroid)0",
}
# A box's left, top, right and bottom edges, likewise.
_CORNER_HEADINGS = ("xmin|minx|x1|left", "ymin|miny|y1|top", "xmax|maxx|x2|right", "ymax|maxy|y2|bottom")
_CLASS_HEADINGS = "label|class|classname|category"


class Point(NamedTuple):
    """In pixels from the image's top left corner. `angle` is NaN and `label` empty where the row has none.

    A box is its centre with a `width` and a `height`, which are 0 for a dot.
    """

    line: int
    x: float
    y: float
    angle: float
    label: str
    width: float = 0.0
    height: float = 0.0


def _plain_headings(columns: Columns) -> list[str]:
    return [re.sub(r"[\W_]", "", heading.casefold()) for heading in columns.header]


def _columns_called(columns: Columns, pattern: str) -> list[int]:
    return [column for column, heading in enumerate(_plain_headings(columns)) if re.fullmatch(pattern, heading)]


def _numbers(columns: Columns, column: int) -> dict[int, float]:
    columns.named(columns.header[column])  # which takes it, so that it is not searched for groups
    return read_numbers(columns.cells(column), lambda line: columns.where(line, column))


def _coordinates(columns: Columns, axis: str) -> dict[int, float]:
    """By line, the numbers in the column of `x` or `y`. A heading that is just that letter wins over the others."""
    matches = _columns_called(columns, axis) or _columns_called(columns, _HEADINGS[axis])
    if len(matches) != 1:
        raise InputError(
            f"{columns.path} needs one column '{axis}', for a point on each object, in pixels from the image's top "
            f"left corner; or xmin, ymin, xmax and ymax, for a box. It has {columns.listed()}."
        )
    return _numbers(columns, matches[0])


def _places(columns: Columns, with_boxes: bool) -> dict[int, tuple[float, float, float, float]]:
    """By line, the x, y, width and height of each row that has any coordinate."""
    corner_columns = [_columns_called(columns, pattern) for pattern in _CORNER_HEADINGS]
    has_boxes = all(len(matches) == 1 for matches in corner_columns)
    has_dots = bool(_columns_called(columns, _HEADINGS["x"]))
    if has_boxes and (with_boxes or not has_dots):
        coordinates = [_numbers(columns, column) for (column,) in corner_columns]
    else:
        has_boxes = False
        coordinates = [_coordinates(columns, "x"), _coordinates(columns, "y")] * 2  # a box of no size

    places = {}
    for line in sorted(set().union(*coordinates)):
        if not all(line in numbers for numbers in coordinates):
            raise InputError(f"{columns.path}, line {line}: a coordinate is empty. Fill it in, or remove the row.")
        left, top, right, bottom = (numbers[line] for numbers in coordinates)
        if has_boxes and not (left < right and top < bottom):
            raise InputError(f"{columns.path}, line {line}: the box ends before it starts. Give its two corners.")
        places[line] = ((left + right) / 2, (top + bottom) / 2, right - left, bottom - top)
    return places


def _class_column(columns: Columns, marks_objects: bool) -> int | None:
    """That of `--target`. A table that marks the objects itself needs no flag for one with a usual heading."""
    if columns.config.target or not marks_objects:
        return columns.named(columns.config.target)
    for column in _columns_called(columns, _CLASS_HEADINGS):
        if column != columns.name:  # ImageJ puts the image's name under "Label"
            return columns.named(columns.header[column])
    return None


def read_points(columns: Columns, angles: dict[int, float], marks_objects: bool = False) -> dict[int, Point]:
    """The point in each line that has an angle or a class. `angles` are by line too.

    With `marks_objects` there are no masks, and every line that has coordinates is an object.
    """
    label_column = _class_column(columns, marks_objects)
    labels = {} if label_column is None else columns.cells(label_column)
    if marks_objects and not columns.config.angle_column:
        columns.targets = [] if label_column is None else [label_column]  # and not 'y', which it takes for labels
    places = _places(columns, with_boxes=marks_objects)
    lines = angles.keys() | labels.keys()
    if marks_objects:
        lines |= places.keys()
    points = {}
    for line in sorted(lines):
        if line not in places:
            raise InputError(f"{columns.path}, line {line}: 'x' or 'y' is empty, so the row belongs to no object.")
        x, y, width, height = places[line]
        points[line] = Point(line, x, y, angles.get(line, math.nan), labels.get(line, ""), width, height)
    return points
