"""A table with a row for each object: its image, a point on it, and its angle or class."""

import math
import re
from typing import NamedTuple

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import read_numbers
from filtra_cli.messages import first_few

# The headings of Fiji, napari, CellProfiler, scikit-image and QuPath, in lower case without spaces or punctuation.
_PREFIX = "(centroid|centre|center|locationcenter|pos|position|c)?"
_UNIT = "m?(px|pixels?)?"
_SUFFIX = "(centroid|centre|center)"
_HEADINGS = {
    "x": f"{_PREFIX}x{_UNIT}|x{_SUFFIX}|col(umn)?|(axis|centroid)1",
    "y": f"{_PREFIX}y{_UNIT}|y{_SUFFIX}|row|(axis|centroid)0",
}


class Point(NamedTuple):
    """In pixels from the image's top left corner. `angle` is NaN and `label` empty where the row has none."""

    line: int
    x: float
    y: float
    angle: float
    label: str


def _coordinates(columns: Columns, axis: str) -> dict[int, float]:
    """By line, the numbers in the column of `x` or `y`. A heading that is just that letter wins over the others."""
    headings = [re.sub(r"[\W_]", "", heading.casefold()) for heading in columns.header]
    pattern = axis if axis in headings else _HEADINGS[axis]
    matches = [column for column, heading in enumerate(headings) if re.fullmatch(pattern, heading)]
    if len(matches) != 1:
        raise InputError(
            f"{columns.path} needs one column '{axis}', for a point on each object, in pixels from the image's top "
            f"left corner. It has {first_few(columns.header, 12)}."
        )
    (column,) = matches
    return read_numbers(columns.cells(column), lambda line: columns.where(line, column))


def read_points(columns: Columns, angles: dict[int, float]) -> dict[int, Point]:
    """The point in each line that has an angle or a class. `angles` are by line too."""
    label_column = columns.named(columns.config.target)
    labels = {} if label_column is None else columns.cells(label_column)
    x = _coordinates(columns, "x")
    y = _coordinates(columns, "y")
    points = {}
    for line in sorted(angles.keys() | labels.keys()):
        if line not in x or line not in y:
            raise InputError(f"{columns.path}, line {line}: 'x' or 'y' is empty, so the row belongs to no object.")
        points[line] = Point(line, x[line], y[line], angles.get(line, math.nan), labels.get(line, ""))
    return points
