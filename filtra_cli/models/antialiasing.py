"""What the backbones share under `model.antialias`, which holds the symmetry between the quarter turns."""

from collections import OrderedDict

from torch import nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.nn import DiskMask, FieldBlur2d, FieldType

IMAGE_BLUR = 0.4  # The standard deviation, in pixels, of the Gaussian blur on the image.
MIN_DISK_SIDE = 6  # The smallest side of a feature map that can still pass for a disk.


def input_layers(config: ModelConfig, in_type: FieldType) -> OrderedDict[str, nn.Module]:
    """Layers that remove the finest detail and the corners, which no rotation keeps. None without `antialias`."""
    layers = OrderedDict[str, nn.Module]()
    if config.antialias:
        layers["soften"] = FieldBlur2d(in_type, IMAGE_BLUR)
        layers["round"] = DiskMask(in_type)
    return layers
