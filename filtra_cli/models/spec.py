"""All that a network needs to know of a backbone.

To add a backbone, write a `BackboneBuilder` and list it in `backbones.py` and in `config/user_code.py`.
`user_backbone.py` makes one from a user's module.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldType


@dataclass(frozen=True)
class PixelGrid:
    """How the pixels of a full-size feature map depend on those of the image, which tiles and exports must know."""

    stride: int
    """The output moves exactly with the image when that is shifted by a multiple of this many pixels."""
    receptive_radius: int
    """An output pixel depends on the input within this many pixels of it."""
    free_size: bool = True
    """Whether one exported graph serves every image size that the stride divides."""


@dataclass(frozen=True)
class Backbone:
    """A module from images to feature maps, both shaped (batch, channel, height, width)."""

    module: nn.Module
    out_type: FieldType
    grid: PixelGrid | None = None
    """Given if the feature map is as large as the image, as a task with an answer for each pixel needs."""
    sequential: bool = False
    """Whether its layers run in the order of `named_modules`, so that too small an image can be refused by name.
    A layer called `shortcut` is taken to run beside the others."""


# Takes the layer factory, the field type of the input, and the side of a training image in pixels.
BackboneBuilder = Callable[[LayerFactory, FieldType, int], Backbone]
