"""A small data set for each kind of label, with a recipe that learns it in seconds."""

from typing import NamedTuple

import numpy as np
from helpers import SMALL, TINY, arrow, sets, write_class_folders, write_pairs
from PIL import Image


class Example(NamedTuple):
    """`reading` are the flags that `inspect` takes too. `learned` judges the score of the whole recipe."""

    data: object
    reading: list
    recipe: list
    epochs: int
    learned: object

    @property
    def flags(self):
        return ["--data", self.data, *self.reading, *self.recipe]


def needle(degrees, shape=(21, 21), rng=None, pointed=True):
    """A bar through the middle, brighter at the end that it points to."""
    y, x = np.mgrid[: shape[0], : shape[1]] - (np.array(shape)[:, None, None] - 1) / 2
    sin, cos, receptive_radius = np.sin(np.radians(degrees)), np.cos(np.radians(degrees)), min(shape) * 0.4
    along, across = (-x * sin - y * cos) / receptive_radius, (x * cos - y * sin) / receptive_radius
    bar = np.exp(-((5 * across) ** 2) - along**8) * (0.6 + 0.4 * along.clip(-1, 1) * pointed)
    return (220 * bar + (0 if rng is None else rng.integers(0, 20, shape))).astype(np.uint8)


def write_table(folder, header, rows):
    """Each row is an image and its cells."""
    (folder / "images").mkdir(parents=True, exist_ok=True)
    lines = [header]
    for number, (image, *cells) in enumerate(rows):
        Image.fromarray(image).save(folder / f"images/p{number}.png")
        lines.append(",".join([f"p{number}.png", *map(str, cells)]))
    (folder / "labels.csv").write_text("\n".join(lines), "utf-8")
    return ["--labels", folder / "labels.csv"]


def classes(folder):
    recipe = [*TINY, *sets(model__channels="48,48")]
    return Example(write_class_folders(folder), [], recipe, 6, lambda result: result["accuracy"] > 90)


def upright(folder):
    return Example(write_class_folders(folder), [], TINY, 12, lambda result: result["angle_error_deg"] < 20)


def angles(folder):
    rng = np.random.default_rng(0)
    table = write_table(folder, "image,angle", [(needle(a, rng=rng), a) for a in rng.uniform(-180, 180, 40)])
    return Example(folder / "images", [*table, "--angle-column", "angle"], TINY, 20, lambda r: r["angle_error_deg"] < 8)


def label_sets(folder):
    rng, rows = np.random.default_rng(0), []
    for number in range(64):
        present = [number >> colour & 1 for colour in range(3)]
        rows.append((np.max([arrow(c, rng) // (1 if present[c] else 6) for c in range(3)], 0), *present))
    table = write_table(folder, "image,=réd,green [bold],$\\blue{", rows)
    return Example(
        folder / "images",
        table,
        [*TINY, *sets(model__channels="48,48")],
        20,
        lambda result: min(result["mean_ap"], result["f1"]) > 90,
    )


def numbers(folder):
    rng, rows = np.random.default_rng(0), []
    for side in np.arange(60) % 6 + 2:
        rows.append((rng.integers(0, 60, (12, 12), np.uint8), side**2))
        rows[-1][0][2 : 2 + side, 2 : 2 + side] += 150
    return Example(folder / "images", write_table(folder, "image,area", rows), TINY, 30, lambda r: r["r2"] > 0.8)


def masks(folder):
    folder.mkdir(exist_ok=True)
    return Example(write_pairs(folder), [], SMALL, 12, lambda result: result["dice"] > 90)


def drops(rng, shape=(48, 48), count=4, radius=7.0):
    """An image of touching drops, each brighter at its front; its label image; and a point and heading on each."""
    (y, x), nearest = np.indices(shape) + 0.5, np.ones(shape)
    image, ids, rows = np.zeros(shape), np.zeros(shape, np.uint16), []
    for _ in range(50 * count):
        middle, degrees = rng.uniform(radius, np.subtract(shape[::-1], radius)), rng.uniform(0, 360)
        if len(rows) < count and all(np.hypot(*(middle - row[:2])) > 1.7 * radius for row in rows):
            rows.append((*middle, degrees))
            across, down = (x - middle[0]) / radius, (y - middle[1]) / radius
            own, forward = (
                np.hypot(across, down) < nearest,
                -across * np.sin(np.radians(degrees)) - down * np.cos(np.radians(degrees)),
            )
            nearest[own], ids[own] = np.hypot(across, down)[own], len(rows)
            image[own] = (170 + 60 * forward - 70 * nearest**2)[own]
    return (image + rng.integers(0, 15, shape)).astype(np.uint8), ids, rows


def write_objects(folder, samples):
    lines = ["image,x,y,angle"]
    for name in ("images", "masks"):
        (folder / name).mkdir(parents=True)
    for number, (image, ids, rows) in enumerate(samples):
        Image.fromarray(image).save(folder / f"images/p{number}.png")
        Image.fromarray(ids).save(folder / f"masks/p{number}.png")
        lines += [",".join([f"p{number}.png", *(f"{value:.2f}" for value in row)]) for row in rows]
    (folder / "points.csv").write_text("\n".join(lines))
    return ["--labels", folder / "points.csv", "--angle-column", "angle"]


def objects(folder):
    rng = np.random.default_rng(0)
    table = write_objects(folder, [drops(rng, count=3 + n % 4) for n in range(20)])
    recipe = [*SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03)]
    return Example(folder, table, recipe, 20, lambda result: result["f1"] > 90 and result["angle_error_deg"] < 15)


BY_TASK = {
    "classify": classes,
    "direction": upright,
    "measured_direction": angles,
    "multilabel": label_sets,
    "regress": numbers,
    "segment": masks,
    "objects": objects,
}
