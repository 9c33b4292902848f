"""Strong augmentation of what equivariance does not cover: colour jitter, blur or sharpening, and Cutout.

The random numbers are drawn on the host, and the work is done on the device. Images have any number of channels.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.data.augment import send
from filtra_cli.symmetry.inputs import InputFields

_DRAWS_PER_IMAGE = 7  # besides one for the tint of each channel

# The greatest change of each kind. Those of contrast, brightness and tint are logarithms of a factor.
_SATURATION = 0.5
_CONTRAST = 0.4
_BRIGHTNESS = 0.2
_TINT = 0.05
_CUTOUT_SIDE = 0.4  # as a fraction of the image's side


def draws(count: int, channels: int, generator: np.random.RandomState) -> np.ndarray:
    """The random numbers, from -1 to 1, that `distorted` needs for `count` images."""
    return generator.uniform(-1, 1, (count, _DRAWS_PER_IMAGE + channels, 1, 1))


def distorted(images: Tensor, random_numbers: np.ndarray, inputs: InputFields | None = None) -> Tensor:
    """A batch of square images in [0, 1], each distorted by its row of `draws`.

    Channels that rotate, as `inputs` lists them, are no colours. They are only blurred and cut.
    """
    _, channels, side, _ = images.shape
    amounts = send(torch.from_numpy(random_numbers).float(), images.device)
    saturation, contrast, brightness, blur, hole_row, hole_column, hole_area = amounts[:, :_DRAWS_PER_IMAGE].split(1, 1)
    tint = amounts[:, -channels:]

    scalars = slice(None) if inputs is None or inputs.all_scalar else np.flatnonzero(~inputs.signed).tolist()
    colours = images[:, scalars]
    colours = torch.lerp(colours.mean(1, keepdim=True), colours, 1 + _SATURATION * saturation)
    images = images.clone()
    images[:, scalars] = colours
    mean_colour = images.mean((2, 3), keepdim=True)
    colours = torch.lerp(mean_colour[:, scalars], colours, (_CONTRAST * contrast).exp())
    images[:, scalars] = colours * (_BRIGHTNESS * brightness + _TINT * tint[:, scalars]).exp()

    box_blurred = F.avg_pool2d(F.pad(images, [1] * 4, "replicate"), 3, 1)
    images = torch.lerp(images, box_blurred, blur)  # a negative amount is an unsharp mask

    coordinates = (torch.arange(side, device=images.device) + 0.5) * (2 / side) - 1  # from -1 to 1
    hole_radius = _CUTOUT_SIDE * hole_area.abs().sqrt()
    in_hole_rows = (coordinates[:, None] - hole_row).abs() < hole_radius
    in_hole_columns = (coordinates - hole_column).abs() < hole_radius
    return torch.where(in_hole_rows & in_hole_columns, mean_colour, images).clamp(0, 1)
