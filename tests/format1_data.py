"""The data that the stored runs on images and arrays in fixtures/ were trained on."""

from pathlib import Path

import numpy as np
from PIL import Image


def write():
    draw = np.random.RandomState(0).randint
    for number in range(24):
        folder = Path("pictures", "ab"[number % 2])
        folder.mkdir(parents=True, exist_ok=True)
        shapes = [((8, 8, 3), 256, np.uint8), ((8, 8, 4), 256, np.uint8), ((8, 8), 200, np.uint16)]
        shape, limit, dtype = shapes[number % 3]
        Image.fromarray(draw(0, limit, shape).astype(dtype)).save(folder / f"{number}.png")
    x = draw(-300, 900, (24, 8, 8, 3)).astype(np.int16)
    x[:, 0, 0] = -9999
    np.savez("arrays.npz", x=x, y=np.arange(24) % 2)
