"""From a feature map to numbers that do not change when the image turns."""

from collections import OrderedDict

from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldBatchNorm2d, FieldSequential, FieldType, GroupPool


def invariant_head(make: LayerFactory, source: FieldType, outputs: int) -> nn.Module:
    """Pool over space and over each field, then two linear layers; or just one, on a pretrained backbone.

    Each field leaves only one or two numbers, so a large group starves the linear layers. `widen_to` makes more
    fields between the two pools, where there is one pixel to pay for.
    """
    config = make.config
    layers = OrderedDict[str, nn.Module](pool=make.global_pool(source))
    if config.pretrained:
        layers.update(invariants=GroupPool(source, "mean"), flatten=nn.Flatten())
        return FieldSequential(OrderedDict(**layers, output=nn.Linear(source.fields, outputs)))
    if config.widen_to:
        narrow, source = source, make.features(config.widen_to)
        layers["widen"] = make.conv(narrow, source, 1, bias=not config.batch_norm)
        if config.batch_norm:
            layers["widen_norm"] = FieldBatchNorm2d(source, scale=False)
        layers["widen_relu"] = make.relu(source)
    invariants = make.group_pool(source)
    layers.update(
        invariants=invariants,
        flatten=nn.Flatten(),
        hidden=nn.Linear(invariants.out_type.channels, config.hidden),
        relu=nn.ReLU(),
        output=nn.Linear(config.hidden, outputs),
    )
    return FieldSequential(layers)
