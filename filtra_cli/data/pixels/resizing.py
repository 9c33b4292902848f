"""Resizing float32 arrays shaped (channel, y, x), by linear interpolation with a triangle filter against aliasing."""

import math
from collections.abc import Callable

import numpy as np
from PIL import Image

from filtra_cli.io.images.box import Box

# The left, top, right and bottom of a part of an image. They may lie within pixels.
Region = tuple[float, float, float, float]


def resize(values: np.ndarray, shape: tuple[int, ...], region: Region | None = None) -> np.ndarray:
    """Each channel, or that region of it, at this height and width, by Pillow's `BILINEAR`."""
    height, width = shape
    resized = np.empty((len(values), height, width), np.float32)
    for channel, plane in enumerate(values):
        image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
        resized[channel] = np.asarray(image.resize((width, height), Image.Resampling.BILINEAR, region))
    return resized


def resized_window(
    read: Callable[[Box], np.ndarray], old_shape: tuple[int, ...], new_shape: tuple[int, ...], box: Box
) -> np.ndarray:
    """A box of an image that is resized to `new_shape`. `read` returns a box of the image as it is."""
    row_ratio, col_ratio = np.divide(old_shape, new_shape).tolist()
    top = box.top * row_ratio
    left = box.left * col_ratio
    bottom = min(box.bottom * row_ratio, old_shape[0])
    right = min(box.right * col_ratio, old_shape[1])
    filter_radius = math.ceil(max(row_ratio, col_ratio))
    source = Box(int(top), int(left), math.ceil(bottom), math.ceil(right)).grown(filter_radius, old_shape)
    region = (left - source.left, top - source.top, right - source.left, bottom - source.top)
    return resize(read(source), box.shape, region)


def _resize_with_torch(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The same filter as `resize`, with torch's rounding."""
    import torch

    batch = torch.from_numpy(np.ascontiguousarray(values))[None]
    return torch.nn.functional.interpolate(batch, shape, mode="bilinear", antialias=True)[0].numpy()


def letterbox(unit: np.ndarray, size: int, fill: np.ndarray | float = 0.0, with_torch: bool = False) -> np.ndarray:
    """Letterbox: resize the longer side to `size`, and pad the shorter equally at both ends.

    Equal padding commutes with quarter turns and flips.
    """
    height, width = unit.shape[1:]

    def padding(side: int) -> int:
        resized_side = side * size / max(height, width)
        leaves_a_pixel = (size - 1) // 2
        return min(round((size - resized_side) / 2), leaves_a_pixel)

    top = padding(height)
    left = padding(width)
    square = np.full((len(unit), size, size), fill, np.float32)
    inner = square[:, top : size - top, left : size - left]
    inner[:] = _resize_with_torch(unit, inner.shape[1:]) if with_torch else resize(unit, inner.shape[1:])
    return square


def _resize_matrix(length: int, size: int, scale: float) -> np.ndarray:
    """The matrix (size, length) of a centred linear resize with a triangle filter against aliasing.

    Each row sums to the fraction of its output pixel that the input covers.
    """
    centres = (np.arange(size) - (size - 1) / 2) / scale + (length - 1) / 2
    filter_radius = max(1.0, 1 / scale)
    weights = (1 - np.abs(np.arange(length) - centres[:, None]) / filter_radius).clip(0)
    distance_to_edge = length / 2 - np.abs(centres - (length - 1) / 2)
    coverage = (distance_to_edge * scale + 0.5).clip(0, 1)
    return (weights * (coverage / weights.sum(1).clip(1e-12))[:, None]).astype(np.float32)


def isotropic(unit: np.ndarray, size: int) -> np.ndarray:
    """Letterbox with exactly one scale for both axes, so that angles are kept. The padding is the border's mean."""
    height, width = unit.shape[1:]
    scale = size / max(height, width)
    resize_rows = _resize_matrix(height, size, scale)
    resize_columns = _resize_matrix(width, size, scale)
    border = np.hstack([unit[:, 0], unit[:, -1], unit[:, :, 0], unit[:, :, -1]])
    fill = border.mean(1)[:, None, None]
    return resize_rows @ (unit - fill) @ resize_columns.T + fill
