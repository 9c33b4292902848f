"""The images that fixtures/run-format-4 was trained on: disks in the second of two named channels."""

from pathlib import Path

import numpy as np
import tifffile

SIDE = 48
RADIUS = 5


def field(seed):
    """An image shaped (channel, y, x), and its label image."""
    generator = np.random.RandomState(seed)
    rows, columns = np.mgrid[:SIDE, :SIDE]
    labels = np.zeros((SIDE, SIDE), np.uint8)
    for number, (row, column) in enumerate(np.ndindex(2, 2), 1):
        y, x = np.array([row, column]) * 24 + generator.randint(7, 17, 2)
        labels[np.hypot(rows - y, columns - x) <= RADIUS] = number
    image = generator.randint(100, 400, (2, SIDE, SIDE))
    image[1] += 2000 * (labels > 0)
    return image.astype(np.uint16), labels


def save(path, image, names=("actin", "DAPI"), micrometres=0.5):
    metadata = {"axes": "CYX", "Channel": {"Name": list(names)}}
    metadata |= {"PhysicalSizeX": micrometres, "PhysicalSizeY": micrometres}
    tifffile.imwrite(path, image, ome=True, metadata=metadata)


def write():
    for folder in ("images", "masks"):
        Path("wells", folder).mkdir(parents=True)
    for seed in range(12):
        image, labels = field(seed)
        save(f"wells/images/{seed}.tif", image)
        tifffile.imwrite(f"wells/masks/{seed}.tif", labels)


def write_new():
    """An unseen field: dimmer, with its channels swapped, and with pixels half as large."""
    image = field(99)[0][::-1] // 2
    save("new.tif", image.repeat(2, 1).repeat(2, 2), names=("DAPI", "actin"), micrometres=0.25)
