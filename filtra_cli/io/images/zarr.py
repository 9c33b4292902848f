"""A level of an OME-Zarr image, or a bare Zarr array, from a local folder."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.io.images.axes import raster_from_axis_names
from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.raster import ImageFormat, Raster, ReadOptions, Unreadable
from filtra_cli.messages import first_few

_UNIT_SYMBOLS = {"micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}
_LETTERS_BY_TYPE = {"channel": "c", "time": "t"}
_DEFAULT_AXES = "tczyx"  # before OME-Zarr 0.3, an image has these and does not list them


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr group or array, and so one image."""
    return any(os.path.isfile(os.path.join(folder, name)) for name in ("zarr.json", ".zgroup", ".zarray"))


def _ome_metadata(node: Any) -> dict[str, Any]:
    attributes = dict(node.attrs)
    return attributes.get("ome", attributes)  # OME-Zarr 0.5 nests it


def _pixel_size(multiscale: dict[str, Any], axes: list[dict[str, str]]) -> PixelSize | None:
    """That of the finest level."""
    unit = axes[-1].get("unit")
    if not unit:
        return None
    scale = np.ones(len(axes))
    for owner in (multiscale["datasets"][0], multiscale):
        for transformation in owner.get("coordinateTransformations", []):
            scale = scale * transformation.get("scale", 1)
    return PixelSize(float(scale[-1]), float(scale[-2]), _UNIT_SYMBOLS.get(unit, unit))


def _axis_roles(axes: list[dict[str, str]]) -> list[str]:
    """Each axis's usual letter, from its type. An axis without a known type keeps its name."""
    roles = [_LETTERS_BY_TYPE.get(axis.get("type", ""), axis["name"]) for axis in axes]
    spatial = [position for position, axis in enumerate(axes) if axis.get("type") == "space"]
    spatial_names = {axes[position]["name"].lower() for position in spatial}
    if not spatial_names >= {"x", "y"}:  # then they are in the order that the specification recommends
        for position, letter in zip(reversed(spatial), "xyz", strict=False):
            roles[position] = letter
    return roles


def _array_raster(array: Any, axis_names: list[str]) -> Raster:
    raster = raster_from_axis_names(axis_names, array.shape, lambda index: np.asarray(array[index]))
    raster.windowed = True
    return raster


def _multiscale_raster(group: Any, choice: ReadOptions) -> Raster:
    multiscale = _ome_metadata(group)["multiscales"][0]
    # OME-Zarr 0.3 lists bare names.
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in multiscale.get("axes", _DEFAULT_AXES)]
    level_paths = [level["path"] for level in multiscale["datasets"]]
    finest = group[level_paths[0]]
    array = group[level_paths[min(choice.level, len(level_paths) - 1)]]
    axis_names = [axis["name"] for axis in axes] if choice.lenient_zarr else _axis_roles(axes)
    raster = _array_raster(array, axis_names)
    raster.levels = len(level_paths)
    channels = _ome_metadata(group).get("omero", {}).get("channels", [])
    raster.channel_names = tuple(str(channel.get("label") or "") for channel in channels)
    x_factor = finest.shape[-1] / array.shape[-1]
    y_factor = finest.shape[-2] / array.shape[-2]
    raster.geometry = Geometry(_pixel_size(multiscale, axes)).coarser(x_factor, y_factor)
    return raster


def _image_in(group: Any, choice: ReadOptions) -> tuple[Any, list[Any]]:
    """The member that `data.dataset` names, or else the group's own image or its first one; and any passed over."""
    if choice.dataset and choice.dataset in group:
        return group[choice.dataset], []
    # `data.dataset` names the image's member, so a mask's store need not have it.
    if choice.dataset and not choice.indices and not choice.lenient_zarr:
        members = first_few(sorted(group.keys()), 12)
        raise Unreadable(f"has no member '{choice.dataset}', only {members}. Correct data.dataset")
    skip_own_image = choice.dataset and choice.lenient_zarr
    if _ome_metadata(group).get("multiscales") and not skip_own_image:
        return group, []
    # bioformats2raw numbers the images of a file from 0, and the levels of each likewise.
    other_names = takewhile(group.__contains__, map(str, count(1)))
    return group.get("0", group), [group.get(f"{name}/0", group[name]) for name in other_names]


@contextmanager
def open_zarr(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import zarr

    store = zarr.storage.LocalStore(path, read_only=True)  # a bare name might be taken for a URL
    node: Any = zarr.open(store, mode="r")
    others: list[Any] = []
    if isinstance(node, zarr.Group):
        node, others = _image_in(node, choice)
    if isinstance(node, zarr.Array):
        axis_names = getattr(node.metadata, "dimension_names", None) or ()
        raster = _array_raster(node, list(axis_names))
    elif _ome_metadata(node).get("multiscales"):
        raster = _multiscale_raster(node, choice)
    else:
        raise Unreadable("is a Zarr group, but no OME-Zarr image. Give the folder of one image or array within it")
    if choice.level == 0:
        raster.other_sizes = tuple(math.prod(other.shape[-2:]) for other in others if isinstance(other, zarr.Array))
    if others:
        raster.warnings.append("several images in one file, of which only the first is read")
    yield raster


FORMAT = ImageFormat("zarr", open_zarr, signature=None, other_suffixes=(".ome.zarr", ".zarr"), extra="zarr")
