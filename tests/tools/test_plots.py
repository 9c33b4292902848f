"""Users' text is drawn as it was typed."""

from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from filtra_cli.plots.canvas import Overview, Tile, draw_tiles
from filtra_cli.plots.scores import draw_by_angle, draw_confusion, draw_predicted

NAMES = ["_private", "$5 to $10", "$^$", r"\$1"]
IMAGE = np.zeros((4, 4, 3))


def sheet(path):
    overviews = [Overview(IMAGE, (4, 4), [((0, 0, 2, 2), "train")], name) for name in NAMES]
    draw_tiles([[Tile(IMAGE, name) for name in NAMES]], NAMES[2], path, overviews=overviews)


def legend(path):
    draw_tiles([[Tile(IMAGE, "")]], "", path, legend=dict.fromkeys(NAMES, "red"))


def confusion(path):
    draw_confusion(np.eye(len(NAMES), dtype=int), NAMES, "images", path)


def by_angle(path):
    draw_by_angle({0: 1.0, 180: 2.0}, " ".join(NAMES), "", path)


def predicted(path):
    draw_predicted(np.arange(2), np.arange(2), " ".join(NAMES), path)


@pytest.mark.parametrize("draw", [sheet, legend, confusion, by_angle, predicted])
def test_names_are_no_mathematics(draw):
    with matplotlib.rc_context({"svg.fonttype": "none"}):  # the file then holds the text, and not its outlines
        draw(Path("plot.svg"))
    texts = " ".join(element.text or "" for element in ElementTree.parse("plot.svg").iterfind(".//{*}text"))
    for name in NAMES:
        assert name in texts
