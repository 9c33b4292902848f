"""Cutting rotated and zoomed square crops out of large images and their masks.

The host reads an upright window around each crop, and the device resamples all of the windows at once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.augment import Transforms, mix_channels, send
from filtra_cli.data.cache.scenes import TrainingScene
from filtra_cli.symmetry.fields import join
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.symmetry.planar import warp

_MARGINS = 4  # two pixels at each end of a window, for the interpolation
_MAX_PIXELS = 2**22  # of the windows that are held at once
_SPOT_MARGIN = 0.2  # a spot lies at least this fraction of the window from its edges
_SPOT_RANGE = 0.6  # and so anywhere in this middle fraction
_LOW_BITS = 12  # a 32-bit label is resampled in two parts, each of which is exact in float32


def _window_span(image_length: int, window_length: int, place: float, spot: int | None) -> slice:
    """Where a window lies along one axis of an image, for a random `place` from 0 to 1.

    Its length has the parity of `window_length`, so that an unrotated crop stays on the pixel grid.
    """
    length = window_length
    if window_length > image_length:
        length = max(1, image_length - (image_length - window_length) % 2)
    last_start = image_length - length
    if spot is None:
        # Draw from a quarter of a window beyond each end, so that windows often touch the image's edge.
        start = place * (last_start + 1 + length / 2) - length / 4
    else:
        start = spot - length * (_SPOT_MARGIN + _SPOT_RANGE * place)
    start = min(max(0, int(start)), last_start)
    return slice(start, start + length)


def _window_lengths(transforms: Transforms, side: int) -> np.ndarray:
    """The side of the upright square that holds each crop. It has the parity of the crop's `side`."""
    bounding_side = side * (np.abs(np.cos(transforms.angle)) + np.abs(np.sin(transforms.angle))) / transforms.zoom
    excess = np.round(bounding_side - side, 6)  # rounding noise must not add a pixel
    return side + 2 * np.ceil(excess / 2).astype(int)


def _paste(canvas: np.ndarray, window: np.ndarray, length: int, reflect: bool) -> None:
    """Put a window in the middle of a square canvas. With `reflect`, it is first padded to `length` a side."""
    if reflect:
        padding = [(0, 0)] * (window.ndim - 2)
        for window_side in window.shape[-2:]:
            lacking = length - window_side
            padding.append((lacking // 2, (lacking + 1) // 2))
        window = np.pad(window, padding, "symmetric")
    height, width = window.shape[-2:]
    top = (canvas.shape[-1] - height) // 2
    left = (canvas.shape[-1] - width) // 2
    canvas[..., top : top + height, left : left + width] = window


def _read_windows(
    scenes: Sequence[TrainingScene], transforms: Transforms, side: int, fill: str, origin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The window around each crop, centred on canvases of one size: the images less `origin`, and their labels."""
    lengths = _window_lengths(transforms, side).tolist()
    canvas_side = max(lengths) + _MARGINS
    images = np.zeros((len(scenes), scenes[0].channels, canvas_side, canvas_side), np.float32)
    labels = np.full((len(scenes), 1, canvas_side, canvas_side), IGNORED, np.int32)
    reflect = fill != "zeros"
    for number, (scene, length) in enumerate(zip(scenes, lengths, strict=True)):
        row_place, column_place, spot_choice = transforms.offset[number, :3]
        spot_row = spot_column = None
        if len(scene.spots) and spot_choice >= 0:
            spot_row, spot_column = scene.spots[int(spot_choice * len(scene.spots))]
        rows = _window_span(scene.shape[0], length, row_place, spot_row)
        cols = _window_span(scene.shape[1], length, column_place, spot_column)
        _paste(images[number], scene.window(rows, cols) - origin, length + _MARGINS, reflect)
        # The labels of objects hold arrows, which would point the wrong way in a reflection.
        has_objects = scene.table is not None
        _paste(labels[number], scene.classes(rows, cols), length + _MARGINS, reflect and not has_objects)
    return images, labels


def _warp_labels(labels: Tensor, sources: Tensor, side: int) -> Tensor:
    """Nearest-neighbour resampling of integers, which `grid_sample` does not take."""
    base = 2**_LOW_BITS
    parts = torch.cat([labels >> _LOW_BITS, labels & (base - 1)], 1).float()
    high, low = warp(parts, sources, "zeros", "nearest", (side, side)).long().unbind(1)
    return high * base + low


def cut(
    scenes: Sequence[TrainingScene],
    transforms: Transforms,
    side: int,
    fill: str,
    device: torch.device,
    inputs: InputFields | None = None,
) -> tuple[Tensor, Tensor]:
    """A crop of each scene, shaped (crop, channel, side, side), and its labels, shaped (crop, side, side).

    Here each `offset` starts with three numbers from 0 to 1: the crop's place down and across the scene, and which of
    the scene's spots it must hold, or NaN for none. Beyond the image lies its reflection. With the fill `zeros`, that
    part is black and ignored. `inputs` says which channels rotate with the image; by default, none does.
    """
    inputs = inputs or InputFields((), scenes[0].channels)
    chunk_size = max(1, _MAX_PIXELS // int(_window_lengths(transforms, side).max()) ** 2)
    image_crops = []
    label_crops = []
    for start in range(0, len(scenes), chunk_size):
        chunk = slice(start, start + chunk_size)
        chunk_transforms = transforms.select(chunk)
        images, labels = _read_windows(scenes[chunk], chunk_transforms, side, fill, inputs.origin)
        centred = chunk_transforms._replace(offset=np.zeros((len(images), 2)))
        sources = send(torch.from_numpy(centred.sources()).float(), device)
        label_crops.append(_warp_labels(send(torch.from_numpy(labels), device), sources, side))
        windows = send(torch.from_numpy(images), device)
        warped = warp(windows, sources, "zeros", transforms.mode, (side, side))
        image_crops.append(mix_channels(warped, chunk_transforms, inputs))
    return join(image_crops, 0), join(label_crops, 0)
