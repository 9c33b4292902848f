"""Small images with masks, for the tests of how masks are read."""

from pathlib import Path

import numpy as np
from helpers import dataset
from PIL import Image

COLOURS = np.array([[0, 0, 0], [200, 0, 0], [128, 128, 128], [0, 90, 255]], np.uint8)


def truth(number, classes=2):
    """Three squares, on places and of classes that vary with the number."""
    mask = np.zeros((24, 32), np.uint8)
    for n in range(3):
        mask[8 * (n % 2) + 8 * (number % 2) :][:8, 8 * n : 8 * n + 8] = 1 + (number + 2 * n // 3) % (classes - 1)
    return mask


def instances(number):
    mask = np.zeros((24, 32), np.uint16)
    for n in range(3 + number):
        mask[6 * (n // 5) :][:4, 6 * (n % 5) : 6 * (n % 5) + 4] = n + 1
    return mask


def png(path, array, palette=None):
    image = Image.fromarray(array)
    if palette is not None:
        image.putpalette(palette.tobytes())
    image.save(path, "PNG")


def write(save, image="images/{}.png", mask="masks/{}.png", count=8):
    for number in range(count):
        paths = [Path("data", form.format(number, split="train" if number < 6 else "val")) for form in (image, mask)]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        png(paths[0], np.random.default_rng(number).integers(0, 256, (24, 32), np.uint8))
        save(paths[1], number)


def load(**overrides):
    """The data, and each image's classes by its number."""
    data = dataset("segment", {"data.path": "data"} | {f"data.{key}": value for key, value in overrides.items()})
    classes = {
        int(next(filter(str.isdigit, Path(key).name))): getattr(data, split).scenes[row].classes()
        for split, keys in data.assignment.items()
        for row, key in enumerate(keys)
    }
    return data, np.stack([classes[number] for number in sorted(classes)])


def expected(make, *arguments):
    return np.stack([make(number, *arguments) for number in range(8)])
