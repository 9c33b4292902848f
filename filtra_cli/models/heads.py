"""From a feature map to logits or a direction."""

from collections import OrderedDict

import torch
from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldReLU, FieldSequential, FieldType, GlobalPool2d, GroupPool


def class_head(make: LayerFactory, source: FieldType, classes: int) -> nn.Module:
    """Pool over space and over each field, then two linear layers."""
    config = make.config
    invariants = GroupPool(source, config.group_pool if make.group.order > 1 else "max")
    layers = OrderedDict(
        pool=GlobalPool2d(source, config.global_pool),
        invariants=invariants,
        flatten=nn.Flatten(),
        hidden=nn.Linear(invariants.out_type.channels, config.hidden),
        relu=nn.ReLU(),
        output=nn.Linear(config.hidden, classes),
    )
    return FieldSequential(layers)


def direction_head(make: LayerFactory, source: FieldType) -> nn.Module:
    """Pool over space, then two 1x1 convolutions, the last to a vector that turns with the image."""
    hidden = make.features(make.config.hidden)
    output = make.conv(hidden, FieldType.vector(make.group), 1)
    with torch.no_grad():
        for weight in output.parameters():
            weight.mul_(0.25)  # start within the unit circle, where the targets lie
    layers = OrderedDict(
        pool=GlobalPool2d(source, make.config.global_pool),
        hidden=make.conv(source, hidden, 1, bias=True),
        relu=FieldReLU(hidden),
        output=output,
        flatten=nn.Flatten(),
    )
    return FieldSequential(layers)
