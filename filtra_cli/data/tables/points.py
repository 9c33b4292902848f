"""A table with a row for each object: its image, a point on it, and its angle or class."""

import re
from typing import NamedTuple

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import read_numbers
from filtra_cli.messages import some

# As Fiji, napari, CellProfiler, scikit-image and QuPath call them, without spaces and punctuation.
_AXES = {
    "x": r"(centroid|centre|center|locationcenter|pos|position|c)?xm?(px|pixels?)?|x(centroid|centre|center)|col(umn)?"
    r"|(axis|centroid)1",
    "y": r"(centroid|centre|center|locationcenter|pos|position|c)?ym?(px|pixels?)?|y(centroid|centre|center)|row"
    r"|(axis|centroid)0",
}


class Point(NamedTuple):
    """In pixels from the image's top left corner. `angle` is NaN and `label` empty where the row has none."""

    line: int
    x: float
    y: float
    angle: float
    label: str


def _axis(columns: Columns, name: str) -> dict[int, float]:
    headings = [re.sub(r"[\W_]", "", heading.casefold()) for heading in columns.header]
    found = [n for n, text in enumerate(headings) if text == name]
    found = found or [n for n, text in enumerate(headings) if re.fullmatch(_AXES[name], text)]
    if len(found) != 1:
        raise InputError(
            f"{columns.path} needs one column '{name}', for a point on each object, in pixels from the image's top "
            f"left corner. It has {some(columns.header, 12)}."
        )
    return read_numbers(columns.cells(found[0]), lambda line: columns.where(line, found[0]))


def read_points(columns: Columns, angles: dict[int, float]) -> dict[int, Point]:
    """By line, without the rows that say nothing of their object."""
    named = columns.named(columns.config.target)
    across, down, labels = _axis(columns, "x"), _axis(columns, "y"), {} if named is None else columns.cells(named)
    lines = sorted(angles.keys() | labels.keys())
    if lost := [line for line in lines if line not in across or line not in down]:
        raise InputError(f"{columns.path}, line {lost[0]}: 'x' or 'y' is empty, so the row belongs to no object.")
    return {n: Point(n, across[n], down[n], angles.get(n, float("nan")), labels.get(n, "")) for n in lines}
