"""From a feature map to numbers that do not change when the image is rotated or flipped."""

from collections import OrderedDict

from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldBatchNorm2d, FieldSequential, FieldType, GroupPool


def _linear_head(factory: LayerFactory, source: FieldType, outputs: int) -> nn.Module:
    """A head that is linear in a field's components, which lets a pretrained backbone train on one copy."""
    layers = OrderedDict[str, nn.Module]()
    layers["pool"] = factory.global_pool(source)
    layers["invariants"] = GroupPool(source, "mean")
    layers["flatten"] = nn.Flatten()
    layers["output"] = nn.Linear(source.fields, outputs)
    return FieldSequential(layers)


def invariant_head(factory: LayerFactory, source: FieldType, outputs: int) -> nn.Module:
    """Pool over space and over each field, then apply two linear layers; or just one, on a pretrained backbone.

    Each field leaves only one or two numbers, so a large group starves the linear layers. `model.widen_to` makes
    more fields between the two pools, where there is only one pixel to pay for.
    """
    config = factory.config
    if config.pretrained:
        return _linear_head(factory, source, outputs)

    layers = OrderedDict[str, nn.Module]()
    layers["pool"] = factory.global_pool(source)
    fields = source
    if config.widen_to:
        fields = factory.features(config.widen_to)
        layers["widen"] = factory.conv(source, fields, 1, bias=not config.batch_norm)
        if config.batch_norm:
            layers["widen_norm"] = FieldBatchNorm2d(fields, scale=False)
        layers["widen_relu"] = factory.relu(fields)
    invariants = factory.group_pool(fields)
    layers["invariants"] = invariants
    layers["flatten"] = nn.Flatten()
    layers["hidden"] = nn.Linear(invariants.out_type.channels, config.hidden)
    layers["relu"] = nn.ReLU()
    layers["output"] = nn.Linear(config.hidden, outputs)
    return FieldSequential(layers)
