"""A level of an OME-Zarr image, or a bare Zarr array, from a local folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Raster, Unreadable, by_names


def _multiscales(node: Any) -> list[Any]:
    attributes = dict(node.attrs)
    return attributes.get("ome", attributes).get("multiscales", [])


def _pixel_size(scales: dict[str, Any], axes: list[dict[str, str]]) -> tuple[float, float, str] | None:
    steps = [*scales["datasets"][0].get("coordinateTransformations", []), *scales.get("coordinateTransformations", [])]
    sizes = np.prod([step["scale"] for step in steps if "scale" in step] or [np.ones(len(axes))], 0).tolist()
    unit = axes[-1].get("unit")
    return (
        (sizes[-1], sizes[-2], {"micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}.get(unit, unit))
        if unit
        else None
    )


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    node: Any = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")  # a bare name might be an address
    pixel, notes, levels, zoom = None, [], 1, (1.0, 1.0)
    if isinstance(node, zarr.Group) and (choice.dataset or not _multiscales(node)):
        name = (
            choice.dataset if choice.dataset and choice.dataset in node else "0"
        )  # as bioformats2raw numbers the images of a file
        notes += ["several images in one file, of which only the first is read"] * (name == "0" and "1" in node)
        node = node[name] if name in node else node  # noqa: SIM401
    if isinstance(node, zarr.Array):
        array, names = node, list(getattr(node.metadata, "dimension_names", None) or ())
    elif scales := _multiscales(node):
        axes = [{"name": axis} if isinstance(axis, str) else axis for axis in scales[0].get("axes", "tczyx")]
        paths, names = [level["path"] for level in scales[0]["datasets"]], [axis["name"] for axis in axes]
        array, finest, levels = node[paths[min(choice.level, len(paths) - 1)]], node[paths[0]].shape, len(paths)
        zoom = finest[-1] / array.shape[-1], finest[-2] / array.shape[-2]
        pixel = _pixel_size(scales[0], axes)
    else:
        raise Unreadable("is a Zarr group, but no OME-Zarr image. Give the folder of one image or array within it")
    raster = by_names(names, array.shape, lambda index: np.asarray(array[index]))
    raster.geometry, raster.notes, raster.levels, raster.windowed = Geometry(pixel).coarser(*zoom), notes, levels, True
    yield raster
