"""Cutting posed square crops out of large images and their masks.

The host reads a window around each crop, and the device rotates and zooms all of them at once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.augment import Transforms, send
from filtra_cli.data.cache.scenes import StoredScene
from filtra_cli.symmetry.fields import join
from filtra_cli.symmetry.planar import warp

_MARGINS = 4  # two pixels at each end, for the interpolation
_MOST_PIXELS = 2**22  # of the windows that are held at once


def _span(length: int, wanted: int, place: float, spot: int | None) -> slice:
    """It has the parity of `wanted`, so an unturned crop stays sharp. It holds `spot`, or often touches an edge."""
    size = wanted if wanted <= length else max(1, length - (length - wanted) % 2)
    start = place * (length - size + 1 + size / 2) - size / 4 if spot is None else spot - size * (0.2 + 0.6 * place)
    start = min(max(0, int(start)), length - size)
    return slice(start, start + size)


def _lengths(transforms: Transforms, side: int) -> np.ndarray:
    """The side of the upright square that holds each crop. It has the parity of `side`."""
    receptive_radius = side * (np.abs(np.cos(transforms.angle)) + np.abs(np.sin(transforms.angle))) / transforms.zoom
    return side + 2 * np.ceil(np.round(receptive_radius - side, 6) / 2).astype(int)


def _paste(canvas: np.ndarray, window: np.ndarray, length: int, reflect: bool) -> None:
    """Put a window in the middle of a square, and if asked its reflection around it, to that length."""
    if reflect:
        ends = [((length - n) // 2, (length - n + 1) // 2) for n in window.shape[-2:]]
        window = np.pad(window, [(0, 0)] * (window.ndim - 2) + ends, "symmetric")
    top, left = ((canvas.shape[-1] - n) // 2 for n in window.shape[-2:])
    canvas[..., top : top + window.shape[-2], left : left + window.shape[-1]] = window


def _cut_together(
    scenes: Sequence[StoredScene], transforms: Transforms, side: int, fill: str, device: torch.device
) -> tuple[Tensor, Tensor]:
    lengths = _lengths(transforms, side).tolist()
    shape = (max(lengths) + _MARGINS,) * 2
    images = np.zeros((len(scenes), scenes[0].moments.shape[1], *shape), np.float32)
    classes = np.full((len(scenes), 1, *shape), IGNORED, np.int32)
    for scene, length, (*places, which), image, mask in zip(
        scenes, lengths, transforms.offset, images, classes, strict=True
    ):
        spot = scene.spots[int(which * len(scene.spots))] if len(scene.spots) and which >= 0 else (None, None)
        rows, cols = (_span(scene.shape[axis], length, places[axis], spot[axis]) for axis in (0, 1))
        _paste(image, scene.window(rows, cols), length + _MARGINS, fill != "zeros")
        # A reflected object would keep its arrows.
        _paste(mask, scene.classes(rows, cols), length + _MARGINS, fill != "zeros" and scene.table is None)
    sources = send(torch.from_numpy(transforms._replace(offset=np.zeros((len(scenes), 2))).sources()).float(), device)
    whole = send(torch.from_numpy(classes), device)
    parts = torch.cat([whole >> 12, whole & 4095], 1).float()  # each is exact in float32
    high, low = warp(parts, sources, "zeros", "nearest", (side, side)).long().unbind(1)
    return warp(
        send(torch.from_numpy(images), device), sources, "zeros", transforms.mode, (side, side)
    ), high * 4096 + low


def cut(
    scenes: Sequence[StoredScene], transforms: Transforms, side: int, fill: str, device: torch.device
) -> tuple[Tensor, Tensor]:
    """A crop of each scene and its classes, in a pose whose `offset` is a place from 0 to 1 along each axis.

    Its third number, unless that is NaN, chooses one of the scene's spots for the crop to hold.
    What lies beyond the image is its reflection, or with the fill `zeros` is black and ignored.
    """
    count = max(1, _MOST_PIXELS // int(_lengths(transforms, side).max()) ** 2)
    groups = (slice(start, start + count) for start in range(0, len(scenes), count))
    images, classes = zip(
        *(_cut_together(scenes[some], transforms.select(some), side, fill, device) for some in groups), strict=True
    )
    return join(list(images), 0), join(list(classes), 0)
