"""The scene that fixtures/run-format-3 was trained on."""

import json
from pathlib import Path

import numpy as np
import tifffile


def write():
    image = np.random.RandomState(0).randint(0, 4000, (260, 260)).astype(np.uint16)
    features = []
    for number, (row, col) in enumerate(np.ndindex(6, 6)):
        top = 42 * row + 4
        left = 42 * col + 3
        bottom = top + 30
        right = left + 32
        image[top:bottom, left:right] += 20_000 * (1 + number % 2)
        image[top : top + 6, left:right] += 9000
        ring = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
        properties = {"class": "ab"[number % 2], "angle": 0}
        features.append(
            {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        )
    tifffile.imwrite("scene.tif", image)
    Path("scene.geojson").write_text(json.dumps(features))
