"""A small data set for each task, with a recipe that learns it in seconds.

To add one, write a function under `@example_for("FOLDER")`, with the name of the task's folder in filtra_cli/tasks.
tests/tasks/test_every_task.py then runs every command on it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from helpers import SMALL, TINY, arrow, sets, write_class_folders, write_pairs
from PIL import Image


class Example(NamedTuple):
    data: Path
    reading: list  # the flags that say how to read the data, which `inspect` takes too
    recipe: list  # the other flags of `train`
    epochs: int
    learned: Callable[[dict], bool]  # whether the result of that many epochs is good enough

    @property
    def flags(self):
        return ["--data", self.data, *self.reading, *self.recipe]


BY_TASK = {}


def example_for(task_folder):
    """Register a function that writes a data set into the folder that it is given, and returns its `Example`."""

    def register(write):
        BY_TASK[task_folder] = write
        return write

    return register


@example_for("classify")
def classes(folder):
    recipe = [*TINY, *sets(model__channels="48,48")]
    return Example(write_class_folders(folder), [], recipe, epochs=6, learned=lambda result: result["accuracy"] > 90)


@example_for("direction")
def upright(folder):
    data = write_class_folders(folder)
    return Example(data, [], TINY, epochs=12, learned=lambda result: result["angle_error_deg"] < 20)


@example_for("measured_direction")
def angles(folder):
    rng = np.random.default_rng(0)
    rows = [(needle(degrees, rng=rng), degrees) for degrees in rng.uniform(-180, 180, 40)]
    reading = [*write_table(folder, "image,angle", rows), "--angle-column", "angle"]
    return Example(folder / "images", reading, TINY, epochs=20, learned=lambda result: result["angle_error_deg"] < 8)


@example_for("multilabel")
def label_sets(folder):
    rng = np.random.default_rng(0)
    rows = []
    for number in range(64):
        present = [(number >> colour) & 1 for colour in range(3)]
        dimming = [1 if is_present else 6 for is_present in present]
        image = np.max([arrow(colour, rng) // dimming[colour] for colour in range(3)], 0)
        rows.append((image, *present))
    reading = write_table(folder, "image,=réd,green [bold],$\\blue{", rows)  # names that markup could misread
    recipe = [*TINY, *sets(model__channels="48,48")]
    return Example(
        folder / "images", reading, recipe, epochs=20, learned=lambda result: min(result["mean_ap"], result["f1"]) > 90
    )


@example_for("regress")
def numbers(folder):
    rng = np.random.default_rng(0)
    rows = []
    for side in np.arange(60) % 6 + 2:
        image = rng.integers(0, 60, (12, 12), np.uint8)
        image[2 : 2 + side, 2 : 2 + side] += 150
        rows.append((image, side**2))
    reading = write_table(folder, "image,area", rows)
    return Example(folder / "images", reading, TINY, epochs=30, learned=lambda result: result["r2"] > 0.8)


@example_for("segment")
def masks(folder):
    folder.mkdir(exist_ok=True)
    return Example(write_pairs(folder), [], SMALL, epochs=12, learned=lambda result: result["dice"] > 90)


@example_for("objects")
def objects(folder):
    rng = np.random.default_rng(0)
    reading = write_objects(folder, [drops(rng, count=3 + number % 4) for number in range(20)])
    recipe = [*SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03)]
    return Example(
        folder, reading, recipe, epochs=20, learned=lambda result: result["f1"] > 90 and result["angle_error_deg"] < 15
    )


# What the examples are drawn and written with


def needle(degrees, shape=(21, 21), rng=None, pointed=True):
    """A bar through the middle. If `pointed`, it is brighter at the end that it points to."""
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    sin = np.sin(np.radians(degrees))
    cos = np.cos(np.radians(degrees))
    half_length = min(shape) * 0.4
    along = (-x * sin - y * cos) / half_length
    across = (x * cos - y * sin) / half_length
    brightness = 0.6 + 0.4 * along.clip(-1, 1) if pointed else 0.6
    bar = np.exp(-((5 * across) ** 2) - along**8) * brightness
    noise = 0 if rng is None else rng.integers(0, 20, shape)
    return (220 * bar + noise).astype(np.uint8)


def drops(rng, shape=(48, 48), count=4, radius=7.0):
    """An image of touching drops, each brighter at its front; its label image; and (x, y, heading) for each."""
    y, x = np.indices(shape) + 0.5
    image = np.zeros(shape)
    ids = np.zeros(shape, np.uint16)
    nearest = np.ones(shape)  # the distance to the nearest centre, in radii, up to 1
    points = []
    for _ in range(50 * count):
        centre = rng.uniform(radius, np.subtract(shape[::-1], radius))
        degrees = rng.uniform(0, 360)
        has_room = all(np.hypot(*(centre - point[:2])) > 1.7 * radius for point in points)
        if len(points) == count or not has_room:
            continue
        points.append((*centre, degrees))
        across = (x - centre[0]) / radius
        down = (y - centre[1]) / radius
        forward = -across * np.sin(np.radians(degrees)) - down * np.cos(np.radians(degrees))
        distance = np.hypot(across, down)
        inside = distance < nearest
        nearest[inside] = distance[inside]
        ids[inside] = len(points)
        image[inside] = (170 + 60 * forward - 70 * nearest**2)[inside]
    return (image + rng.integers(0, 15, shape)).astype(np.uint8), ids, points


def write_table(folder, header, rows):
    """Write images/ and labels.csv, and return the flags that name the table. Each row is an image and its cells."""
    (folder / "images").mkdir(parents=True, exist_ok=True)
    lines = [header]
    for number, (image, *cells) in enumerate(rows):
        Image.fromarray(image).save(folder / f"images/p{number}.png")
        lines.append(",".join([f"p{number}.png", *map(str, cells)]))
    (folder / "labels.csv").write_text("\n".join(lines), "utf-8")
    return ["--labels", folder / "labels.csv"]


def write_objects(folder, samples):
    """Write images/, masks/ and points.csv from results of `drops`, and return the flags that name the table."""
    lines = ["image,x,y,angle"]
    for name in ("images", "masks"):
        (folder / name).mkdir(parents=True)
    for number, (image, ids, points) in enumerate(samples):
        Image.fromarray(image).save(folder / f"images/p{number}.png")
        Image.fromarray(ids).save(folder / f"masks/p{number}.png")
        lines += [f"p{number}.png,{x:.2f},{y:.2f},{degrees:.2f}" for x, y, degrees in points]
    (folder / "points.csv").write_text("\n".join(lines))
    return ["--labels", folder / "points.csv", "--angle-column", "angle"]
