"""Laying a mask over its image: by size, by the orientation tag, and by their places on the map."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError
from filtra_cli.io import images as readers
from filtra_cli.io.images import Choice, ImageData, windows
from filtra_cli.io.images.arranging import arrange, upright
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Box, Raster, named
from filtra_cli.io.masks.values import Mask, flattened, mask_of


def _misplacement(mask: Geometry, image: Geometry, height: int, width: int) -> str | None:
    """A mask that was saved without a place has none, or one pixel to a unit from the origin."""
    if mask.epsg and image.epsg and mask.epsg != image.epsg:
        return f"is in the coordinate system EPSG:{mask.epsg}, but its image in EPSG:{image.epsg}"
    ours, theirs = mask.to_map, image.to_map
    if ours is not None and theirs is not None and not np.allclose(np.abs(ours), np.eye(2, 3)):
        apart = (ours - theirs) @ [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]]
        if (pixels := np.abs(np.linalg.solve(theirs[:, :2], apart)).max()) > 0.51:
            east, north = apart[:, np.abs(apart).sum(0).argmax()]
            return f"is shifted on the map by {east:g} east and {north:g} north ({pixels:.1f} pixels) from its image"
    if mask.nifti is not None and image.nifti is not None and mask.nifti["sform_code"] + mask.nifti["qform_code"]:
        ours, theirs = (header.get_best_affine()[:3, :3] for header in (mask.nifti, image.nifti))
        if not np.allclose(ours, np.eye(3)) and ((ours * theirs).sum(0) <= 0).any():
            return "has its axes in other directions than its image"
    return None


def _fit(mask: np.ndarray, image: np.ndarray) -> float:
    """How much the image changes where the mask does."""
    mask, image = mask[0], np.nan_to_num(image.mean(0, np.float32))
    steps = [np.abs(np.diff(image, axis=axis))[np.diff(mask, axis=axis) != 0] for axis in (0, 1)]
    return float(np.concatenate(steps).sum())


def _turn(mask: ImageData, name: Path, shape: tuple[int, ...], orientation: int, asked: str, choice: Choice) -> None:
    """A mask without a tag was drawn on the image as it is shown, or as it is stored. Its size or its edges tell."""
    turned = upright(mask.values, orientation)
    stored = asked == "stored" or (asked == "auto" and mask.values.shape[1:] != shape)
    if asked == "auto" and mask.values.shape[1:] == turned.shape[1:] == shape:
        image = readers.read(name, choice).values
        stored = _fit(turned, image) > 1.5 * _fit(mask.values, image)
        mask.notes.append(
            "no EXIF orientation tag, where the image has one that rotates it. By its edges, such a mask fits the "
            f"{'stored' if stored else 'upright'} image. Check with `filtra inspect --out FILE`; "
            "data.mask_orientation=upright or stored settles it"
        )
    if stored:
        mask.values, mask.clear = turned, None if mask.clear is None else upright(mask.clear, orientation)


def _other_size(path: Path, own: Sequence[int], name: Path, shape: Sequence[int]) -> InputError:
    return InputError(f"The mask {path} is {own[0]}x{own[1]} pixels, but its image {name} is {shape[0]}x{shape[1]}.")


def _part(path: Path, own: Choice, level: int, image: Geometry, shape: tuple[int, ...], box: Box) -> ImageData | None:
    """Under a window of an image, at that image's level or at its finest one; or `None` if it has neither size."""
    found = windows.header(path, own)
    if level < found.levels and windows.header(path, replace(own, level=level)).shape == shape:
        return windows.read_window(path, replace(own, level=level), box)
    if found.shape != (round(shape[0] * image.zoom[1]), round(shape[1] * image.zoom[0])):
        return None
    rows, cols = (((np.arange(box[n], box[n + 2]) + 0.5) * image.zoom[1 - n]).astype(int) for n in (0, 1))
    fine = windows.read_window(path, own, Box(rows[0], cols[0], rows[-1] + 1, cols[-1] + 1))
    mask = windows.rebuilt(fine, lambda name: getattr(fine, name)[(..., *np.ix_(rows - rows[0], cols - cols[0]))])
    return replace(mask, geometry=mask.geometry.coarser(*image.zoom))


def _read(path: Path, image: Raster, name: Path, choice: Choice, config: DataConfig, box: Box | None) -> ImageData:
    # A mask for a projected stack is flat, and one for a single plane may be a stack too. A flat image's has classes.
    plane = None if choice.plane == "all" else "max" if choice.plane == "mean" else choice.plane
    plane = "all" if math.prod(image.lengths("P")) == 1 and not choice.pixels_only else plane
    own = Choice(plane=plane, indices=True, dataset=choice.dataset, pixels_only=choice.pixels_only)
    shape = (image.lengths("Y")[0], image.lengths("X")[0])[:: -1 if image.turned > 4 else 1]
    if (box or choice.level) and image.turned == 1:
        part, tagged = _part(path, own, choice.level, image.geometry, shape, box or Box(0, 0, *shape)), False
        if part is None:
            raise _other_size(path, windows.header(path, own).shape, name, shape)
        mask, fits, box = part, True, None
    else:
        with readers.opened(path, own) as raster:
            mask, tagged, fits = arrange(raster, own, str(path)), raster.turned != 1, False
    if not choice.pixels_only:
        if fault := _misplacement(mask.geometry, image.geometry, *shape):
            raise InputError(f"The mask {path} {fault} {name}. Resample it to the image's grid, as gdalwarp does.")
        if image.turned != 1 and not tagged:
            _turn(mask, name, shape, image.turned, config.mask_orientation, choice)
    if not fits and mask.values.shape[1:] != shape:
        raise _other_size(path, mask.values.shape[1:], name, shape)
    if image.notes and 1 < len(mask.values) == math.prod(image.lengths("C")) and not choice.pixels_only:
        raise InputError(
            f"The mask {path} has {len(mask.values)} planes or bands, as its image has. "
            "If both are stacks, choose with --plane."
        )
    return mask if box is None else windows.rebuilt(mask, lambda part: getattr(mask, part)[(..., *box.slices)])


def aligned_mask(
    paths: Sequence[Path],
    name: Path,
    choice: Choice,
    config: DataConfig,
    no_data_mask: np.ndarray | None,
    box: Box | None = None,
) -> Mask:
    """The mask of the image `name`, from one file or one for each object, missing under `no_data_mask`."""
    with readers.opened(name, choice) as raster:
        raster.notes = []  # so that any is about its unnamed axes
        image = replace(raster, axes=named(raster, choice))
    first = _read(paths[0], image, name, choice, config, box)
    values, coloured = flattened(first)
    if len(paths) > 1:
        values, coloured, first.palette = (values > 0).astype(np.int32), False, None
        for number, path in enumerate(paths[1:], 2):
            values[flattened(_read(path, image, name, choice, config, box))[0] > 0] = number
    return mask_of(
        first,
        values if no_data_mask is None else np.where(no_data_mask, -1, values.astype(np.int64)),
        coloured,
        len(paths) > 1,
    )
