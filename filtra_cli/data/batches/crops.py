"""Cutting posed square crops out of large images and their masks."""

import math

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.scenes import StoredScene
from filtra_cli.symmetry.planar import turn, warp


def _span(length: int, wanted: int, place: float, spot: int | None) -> slice:
    """It has the parity of `wanted`, so an unturned crop stays sharp. It holds `spot`, or often touches an edge."""
    size = wanted if wanted <= length else max(1, length - (length - wanted) % 2)
    start = place * (length - size + 1 + size / 2) - size / 4 if spot is None else spot - size * (0.2 + 0.6 * place)
    start = min(max(0, int(start)), length - size)
    return slice(start, start + size)


def cut(scene: StoredScene, poses: Poses, side: int, fill: str) -> tuple[Tensor, Tensor]:
    """One crop and its classes, in the one pose given, whose `offset` is a place from 0 to 1 along each axis.

    Its third number, unless that is NaN, chooses one of the scene's spots for the crop to hold.
    What lies beyond the image is its reflection, or with the fill `zeros` is black and has the class -1.
    """
    angle, zoom = float(poses.angle[0]), float(poses.zoom[0])
    reach = side * (abs(math.cos(angle)) + abs(math.sin(angle))) / zoom
    wanted = side + 2 * math.ceil(round(reach - side, 6) / 2)
    *places, which = poses.offset[0]
    spot = scene.spots[int(which * len(scene.spots))] if len(scene.spots) and which >= 0 else (None, None)
    rows, cols = (_span(scene.shape[axis], wanted, places[axis], spot[axis]) for axis in (0, 1))
    image, classes = (
        torch.from_numpy(scene.window(rows, cols)),
        torch.from_numpy(scene.classes(rows, cols) + np.float64(1)),
    )
    if classes.shape == (side, side) and zoom == 1 and math.degrees(angle) % 90 == 0:
        image, classes = (turn(x, math.degrees(angle), bool(poses.mirror[0])) for x in (image, classes))
        return image, classes.long() - 1
    sources = torch.from_numpy(poses._replace(offset=np.zeros((1, 2))).sources()).float()
    beyond = fill if scene.table is None else "zeros"  # a reflected object would keep its arrows
    image = warp(image[None], sources, fill, poses.mode, (side, side))[0]
    return image, warp(classes[None, None], sources.double(), beyond, "nearest", (side, side))[0, 0].long() - 1
