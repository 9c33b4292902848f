"""From a feature map to numbers that do not change when the image turns."""

from collections import OrderedDict

from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldSequential, FieldType, GroupPool


def invariant_head(make: LayerFactory, source: FieldType, outputs: int) -> nn.Module:
    """Pool over space and over each field, then two linear layers; or just one, on a pretrained backbone."""
    config = make.config
    if config.pretrained:
        pools = OrderedDict(pool=make.global_pool(source), invariants=GroupPool(source, "mean"))
        return FieldSequential(OrderedDict(**pools, flatten=nn.Flatten(), output=nn.Linear(source.fields, outputs)))
    invariants = make.group_pool(source)
    layers = OrderedDict(
        pool=make.global_pool(source),
        invariants=invariants,
        flatten=nn.Flatten(),
        hidden=nn.Linear(invariants.out_type.channels, config.hidden),
        relu=nn.ReLU(),
        output=nn.Linear(config.hidden, outputs),
    )
    return FieldSequential(layers)
