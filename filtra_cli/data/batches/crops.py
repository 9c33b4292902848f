"""Cutting posed square crops out of large images and their masks."""

import math

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.scenes import StoredScene
from filtra_cli.symmetry.planar import turn, warp


def _span(length: int, wanted: int, place: float) -> slice:
    """It has the parity of `wanted`, so that an unturned crop stays sharp, and often touches an edge."""
    size = wanted if wanted <= length else max(1, length - (length - wanted) % 2)
    start = min(max(0, int(place * (length - size + 1 + size / 2) - size / 4)), length - size)
    return slice(start, start + size)


def cut(scene: StoredScene, poses: Poses, side: int, fill: str) -> tuple[Tensor, Tensor]:
    """One crop and its classes, in the one pose given, whose `offset` is a place from 0 to 1 along each axis.

    What lies beyond the image is its reflection, or with the fill `zeros` is black and has the class -1.
    """
    angle, zoom = float(poses.angle[0]), float(poses.zoom[0])
    reach = side * (abs(math.cos(angle)) + abs(math.sin(angle))) / zoom
    wanted = side + 2 * math.ceil(round(reach - side, 6) / 2)
    rows, cols = (_span(length, wanted, place) for length, place in zip(scene.shape, poses.offset[0], strict=True))
    image, classes = (
        torch.from_numpy(scene.window(rows, cols)),
        torch.from_numpy(scene.classes(rows, cols) + np.float32(1)),
    )
    if classes.shape == (side, side) and zoom == 1 and math.degrees(angle) % 90 == 0:
        image, classes = (turn(x, math.degrees(angle), bool(poses.mirror[0])) for x in (image, classes))
        return image, classes.long() - 1
    sources = torch.from_numpy(poses._replace(offset=np.zeros((1, 2))).sources()).float()
    image = warp(image[None], sources, fill, poses.mode, (side, side))[0]
    return image, warp(classes[None, None], sources, fill, "nearest", (side, side))[0, 0].long() - 1
