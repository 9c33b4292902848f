"""Equivariant layers on plain tensors shaped (batch, channels, height, width). docs/layers.md shows them at work.

Each layer states its transformation law. There, g is an element of the group, and g·x is
`field_type.transform(x, g)`: the pixels of x rotated or flipped by g, and the channels of each field mixed by ρ(g).
"""

from filtra_cli.nn.bandlimited import BandlimitedReLU
from filtra_cli.nn.containers import FieldSequential, Residual
from filtra_cli.nn.conv import SteerableConv2d
from filtra_cli.nn.conversion import e2cnn_channel_order, from_e2cnn
from filtra_cli.nn.lifting import Lift
from filtra_cli.nn.norm import FieldBatchNorm2d
from filtra_cli.nn.plain import to_plain
from filtra_cli.nn.pointwise import FieldDropout, FieldReLU, NormReLU
from filtra_cli.nn.pooling import FieldPool2d, GlobalPool2d, GroupPool
from filtra_cli.nn.regrouping import FieldJoin, Restrict
from filtra_cli.nn.sample_norms import FieldGroupNorm, FieldInstanceNorm2d, FieldLayerNorm2d
from filtra_cli.nn.smoothing import DiskMask, FieldBlur2d
from filtra_cli.nn.upsampling import FieldUpsample2d
from filtra_cli.symmetry.fields import FieldType
from filtra_cli.symmetry.groups import Element, Group

__all__ = [
    "BandlimitedReLU",
    "DiskMask",
    "Element",
    "FieldBatchNorm2d",
    "FieldBlur2d",
    "FieldDropout",
    "FieldGroupNorm",
    "FieldInstanceNorm2d",
    "FieldJoin",
    "FieldLayerNorm2d",
    "FieldPool2d",
    "FieldReLU",
    "FieldSequential",
    "FieldType",
    "FieldUpsample2d",
    "GlobalPool2d",
    "Group",
    "GroupPool",
    "Lift",
    "NormReLU",
    "Residual",
    "Restrict",
    "SteerableConv2d",
    "e2cnn_channel_order",
    "from_e2cnn",
    "to_plain",
]
