"""A small scene with shapes, for the tests of labels that are shapes."""

import json
from pathlib import Path

import numpy as np
import rasterio.warp
import shapely
from helpers import save

from filtra_cli.data.datasets.opening import open_source
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of
from filtra_cli.tasks.objects.numbering import mask_objects

EAST, NORTH = 500_000, 4_100_000
UTM = [
    (33550, 12, 3, (0.5, 0.5, 0), True),
    (33922, 12, 6, (0, 0, 0, EAST, NORTH, 0), True),
    (34735, 3, 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 32616), True),
]
RING = shapely.box(10, 20, 40, 50).difference(shapely.box(20, 30, 30, 40))
PAIR = shapely.MultiPolygon([shapely.box(60, 5, 70, 15), shapely.box(80, 60, 95, 75)])
EXPECTED = np.zeros((80, 100), int)
EXPECTED[20:50, 10:40], EXPECTED[30:40, 20:30], EXPECTED[5:15, 60:70], EXPECTED[60:75, 80:95] = 1, 0, 2, 2


def scene(name="scene.tif", tags=UTM, mask=EXPECTED):
    noise = np.random.default_rng(len(name)).integers(0, 60, mask.shape)
    save(name, (150 * (mask > 0) + noise).astype(np.uint8), **({"extratags": tags} if name.endswith("tif") else {}))


def on_map(outline, system=32616):
    def move(points):
        return np.transpose(rasterio.warp.transform(32616, system, EAST + points[:, 0] / 2, NORTH - points[:, 1] / 2))

    return shapely.transform(outline, move)


def feature(outline, **properties):
    return {"type": "Feature", "properties": properties, "geometry": outline and outline.__geo_interface__}


def write(value, name="labels.geojson", crs=None, encoding="utf-8"):
    if isinstance(value, list):
        value = {"type": "FeatureCollection", "features": value}
        value |= {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(json.dumps(value, ensure_ascii=False), encoding)


def source_of(data="scene.tif", labels="labels.geojson", task="segment", **settings):
    overrides = {"path": data, "labels": labels, "area_size": 0} | settings
    return open_source(labels_of(resolve(None, None, {"task": task} | {f"data.{k}": v for k, v in overrides.items()})))


def classes_of(source, key=None):
    return source.mask(key or next(iter(source.everything()))).classes(source.coding)


def ids_of(source, key=None):
    """The label image of a source for objects."""
    return mask_objects(source.mask(key or next(iter(source.everything()))), source.coding).ids


def object_count(source):
    return sum(int(ids_of(source, key).max()) for key in source.everything())
