"""Reading a mask so that it lies exactly over its image: same size, same orientation, same place on the map."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import final

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.io.images import windows
from filtra_cli.io.images.arranging import arrange, upright
from filtra_cli.io.images.axes import with_named_axes
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import UPRIGHT, ImageData, Raster, ReadOptions
from filtra_cli.io.masks.layers import Layer, merge
from filtra_cli.io.masks.values import MID_GREY, MISSING, FlatMask, Mask, flatten_bands, mask_of, with_missing

_MAX_SHIFT_PIXELS = 0.51  # half a pixel, as between the corner and centre conventions, and rounding
_EDGE_MATCH_FACTOR = 1.5  # a mask is rotated only if it then fits the image's edges this much better


@final
@dataclass(frozen=True)
class _Image:
    """The image that a mask belongs to. `header` has named axes, and its file is closed."""

    path: Path
    choice: ReadOptions
    header: Raster
    bands_may_be_planes: bool


def aligned_mask(
    paths: Sequence[Path],
    image_path: Path,
    choice: ReadOptions,
    config: DataConfig,
    no_data_mask: np.ndarray | None,
    box: Box | None = None,
    class_values: Sequence[int] = (),
) -> Mask:
    """The mask of an image, or of its window `box`, from one file or from one file for each object.

    With `class_values` there is one file for each class, whose pixels get that value.
    `choice` is how the image is read. Pixels under the image's `no_data_mask` are missing in the mask too.
    """
    with images.opened(image_path, choice) as raster:
        header = with_named_axes(replace(raster, warnings=[]), choice)
    image = _Image(image_path, choice, header, bands_may_be_planes=bool(header.warnings))

    first = _read_mask(paths[0], image, config, box)
    files = chain([first], (_read_mask(path, image, config, box) for path in paths[1:]))
    if class_values:
        flat = _from_class_files(files, class_values, first.values.shape[1:])
        first = replace(first, palette=None, no_data=None, lossy=False)
    elif len(paths) > 1:
        merged = merge(map(_object_layer, files), first.values.shape[1:])
        flat = FlatMask(merged.numbers, by_object=True, overlap=merged.overlap)
        first = replace(first, palette=None)
    else:
        flat = flatten_bands(first)
    if no_data_mask is not None:
        flat = with_missing(flat, no_data_mask)
    return mask_of(first, flat)


def _object_layer(file: ImageData) -> Layer:
    return Layer(file.name, flatten_bands(file).values > 0)


def _class_layer(file: ImageData) -> Layer:
    """The pixels of the one class that a file shows."""
    values = flatten_bands(file).values
    if file.lossy:
        return Layer(file.name, file.values.max(0) > MID_GREY)
    drawn = values[values > 0]
    if (drawn != drawn[:1]).any():
        raise InputError(
            f"{file.name} is one of several masks of its image, but has several values, and so is not the mask of one "
            "class. Choose the masks by a part of their path, with --set data.mask_names=TEXT."
        )
    return Layer(file.name, values > 0)


def _from_class_files(files: Iterable[ImageData], class_values: Sequence[int], shape: tuple[int, ...]) -> FlatMask:
    """A pixel that two classes claim is ignored."""
    merged = merge(map(_class_layer, files), shape)
    values = np.array([0, *class_values], np.int32)[merged.numbers]
    values[merged.is_contested] = MISSING
    return FlatMask(values, overlap=merged.overlap)


def _mask_choice(image: _Image) -> ReadOptions:
    """How to read a mask, given how its image is read."""
    choice = image.choice
    plane = choice.plane
    if math.prod(image.header.lengths("P")) == 1 and not choice.pixels_only:
        plane = "all"  # the image is flat, so the mask's planes are classes
    elif plane == "mean":
        plane = "max"  # a mean of labels is no label
    elif plane == "all":
        plane = None  # the image's planes become channels, which share one mask
    return replace(choice, plane=plane, indices=True, bands=(), crop=None, level=0, window=None, channel_suffixes=())


def _read_mask(path: Path, image: _Image, config: DataConfig, box: Box | None) -> ImageData:
    shape = image.header.upright_shape
    orientation = image.header.applied_orientation
    mask_choice = _mask_choice(image)
    if (box or image.choice.level) and orientation == UPRIGHT:
        mask = _read_window(path, mask_choice, image, box or Box(0, 0, *shape))
        _require_same_place(mask, image)
        _require_not_a_stack(mask, image)
        return mask

    with images.opened(path, mask_choice) as raster:
        mask = arrange(raster, mask_choice, str(path))
        has_orientation = raster.applied_orientation != UPRIGHT
    _require_same_place(mask, image)
    if orientation != UPRIGHT and not has_orientation and not image.choice.pixels_only:
        _match_orientation(mask, image, config.mask_orientation)
    if mask.shape != shape:
        raise _size_error(path, mask.shape, image)
    _require_not_a_stack(mask, image)
    return mask if box is None else windows.select_pixels(mask, *box.slices)


def _read_window(path: Path, mask_choice: ReadOptions, image: _Image, box: Box) -> ImageData:
    """The mask under a window of the image. The mask has the image's pyramid level, or the size of its finest one."""
    height, width = image.header.upright_shape
    finest = windows.header(path, mask_choice)
    same_level = replace(mask_choice, level=image.choice.level)
    if same_level.level < finest.levels and windows.header(path, same_level).shape == (height, width):
        return windows.read_window(path, same_level, box)

    x_zoom, y_zoom = image.header.geometry.zoom
    if finest.shape != (round(height * y_zoom), round(width * x_zoom)):
        raise _size_error(path, finest.shape, image)
    # Nearest-neighbour sampling, at the centres of the image's pixels.
    rows = ((np.arange(box.top, box.bottom) + 0.5) * y_zoom).astype(int)
    cols = ((np.arange(box.left, box.right) + 0.5) * x_zoom).astype(int)
    fine = windows.read_window(path, mask_choice, Box(rows[0], cols[0], rows[-1] + 1, cols[-1] + 1))
    mask = windows.select_pixels(fine, (rows - rows[0])[:, None], cols - cols[0])
    return replace(mask, geometry=mask.geometry.coarser(x_zoom, y_zoom))


def _size_error(path: Path, mask_shape: Sequence[int], image: _Image) -> InputError:
    height, width = image.header.upright_shape
    return InputError(
        f"The mask {path} is {mask_shape[0]}x{mask_shape[1]} pixels, but its image {image.path} is {height}x{width}."
    )


def _require_not_a_stack(mask: ImageData, image: _Image) -> None:
    """If the image's unnamed bands are as many as the mask's, both are probably stacks."""
    if not image.bands_may_be_planes or image.choice.pixels_only:
        return
    bands = len(mask.values)
    if bands > 1 and bands == math.prod(image.header.lengths("C")):
        raise InputError(
            f"The mask {mask.name} has {bands} planes or bands, as its image has. "
            "If both are stacks, choose with --plane."
        )


def _require_same_place(mask: ImageData, image: _Image) -> None:
    if image.choice.pixels_only:
        return
    geometry = image.header.geometry
    mismatch = _map_mismatch(mask.geometry, geometry, *image.header.upright_shape)
    mismatch = mismatch or _nifti_mismatch(mask.geometry, geometry)
    if mismatch:
        raise InputError(
            f"The mask {mask.name} {mismatch} {image.path}. Resample it to the image's grid, as gdalwarp does."
        )


def _map_mismatch(mask: Geometry, image: Geometry, height: int, width: int) -> str | None:
    """How the mask's place on the map differs from the image's, or None if it does not."""
    if mask.epsg and image.epsg and mask.epsg != image.epsg:
        return f"is in the coordinate system EPSG:{mask.epsg}, but its image in EPSG:{image.epsg}"
    mask_to_map = mask.to_map
    image_to_map = image.to_map
    if mask_to_map is None or image_to_map is None:
        return None
    if np.allclose(np.abs(mask_to_map), np.eye(2, 3)):  # what programs write for a mask that has no place
        return None
    corners = np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    shifts = (mask_to_map - image_to_map) @ corners
    shift_pixels = np.abs(np.linalg.solve(image_to_map[:, :2], shifts)).max()
    if shift_pixels <= _MAX_SHIFT_PIXELS:
        return None
    east, north = shifts[:, np.abs(shifts).sum(0).argmax()]
    return f"is shifted on the map by {east:g} east and {north:g} north ({shift_pixels:.1f} pixels) from its image"


def _nifti_mismatch(mask: Geometry, image: Geometry) -> str | None:
    if mask.nifti is None or image.nifti is None:
        return None
    mask_axes = mask.nifti.get_best_affine()[:3, :3]
    image_axes = image.nifti.get_best_affine()[:3, :3]
    declares_affine = mask.nifti["sform_code"] or mask.nifti["qform_code"]
    if not declares_affine or np.allclose(mask_axes, np.eye(3)):  # saved without a place
        return None
    dot_products = (mask_axes * image_axes).sum(0)
    return "has its axes in other directions than its image" if (dot_products <= 0).any() else None


def _edge_match(mask: np.ndarray, image: np.ndarray) -> float:
    """The sum of the image's gradient along the mask's edges. Both are shaped (band, y, x)."""
    grey = np.nan_to_num(image.mean(0, np.float32))
    gradients = []
    for axis in (0, 1):
        is_edge = np.diff(mask[0], axis=axis) != 0
        gradients.append(np.abs(np.diff(grey, axis=axis))[is_edge])
    return float(np.concatenate(gradients).sum())


def _match_orientation(mask: ImageData, image: _Image, drawn_on: str) -> None:
    """Rotate a mask without an EXIF orientation, in place, if it was drawn on the image as stored.

    `drawn_on` is "stored", "upright", or "auto" to tell by its size, or else by its edges.
    """
    orientation = image.header.applied_orientation
    rotated = upright(mask.values, orientation)
    if drawn_on == "auto" and mask.shape != image.header.upright_shape:
        drawn_on = "stored"
    elif drawn_on == "auto" and rotated.shape == mask.values.shape:
        pixels = images.read(image.path, image.choice).values
        fits_better_rotated = _edge_match(rotated, pixels) > _EDGE_MATCH_FACTOR * _edge_match(mask.values, pixels)
        drawn_on = "stored" if fits_better_rotated else "upright"
        mask.file_warnings.append(
            "no EXIF orientation tag, where the image has one that rotates it. By its edges, such a mask fits the "
            f"{drawn_on} image. Check with `filtra inspect --out FILE`; "
            "data.mask_orientation=upright or stored settles it"
        )
    if drawn_on == "stored":
        mask.values = rotated
        if mask.transparent is not None:
            mask.transparent = upright(mask.transparent, orientation)
