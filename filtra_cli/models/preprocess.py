"""A network's first step: from [0, 1] to values of zero mean and unit standard deviation.

Channels that rotate are never shifted from their zero, and the two of a vector are always scaled alike.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.models.input_types import input_type, to_fields
from filtra_cli.nn import FieldType, Group
from filtra_cli.nn.modes import constant, fx_leaf
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.symmetry.planar import disk

# As a fraction of the data set's, so that the noise of a blank image is not magnified without end.
_MIN_VARIANCE = 1e-4


def _shifts(channel_means: Tensor, is_scalar: Tensor | None) -> Tensor:
    """The mean of each image's scalar channels, for those channels; and zero for the others."""
    if is_scalar is None:
        return channel_means.mean(1, keepdim=True)
    scalar_count = is_scalar.sum().clamp(min=1)
    return (channel_means * is_scalar).sum(1, keepdim=True) / scalar_count * is_scalar


def _standardise_images(
    x: Tensor,
    mode: str,
    is_scalar: Tensor | None,
    channel_means: Tensor | None = None,
    channel_variances: Tensor | None = None,
) -> Tensor:
    """Standardise each image by one mean and one variance for all its channels, which keeps its colours.

    `mode` is `dataset` to do nothing, `image`, or `both` to append the channels as they were. `is_scalar` is 1 or 0
    for each channel, or `None` if all are scalars. Without the channels' moments, shaped (batch, channel, 1, 1),
    those of `x` are used.
    """
    if mode == "dataset":
        return x
    if channel_means is None or channel_variances is None:
        if is_scalar is None:
            mean = x.mean((1, 2, 3), keepdim=True)
        else:
            mean = _shifts(x.mean((2, 3), keepdim=True), is_scalar)
        variance = (x - mean).square().mean((1, 2, 3), keepdim=True)
    else:  # The law of total variance.
        mean = _shifts(channel_means, is_scalar)
        variance = (channel_variances + (channel_means - mean).square()).mean(1, keepdim=True)
    standardised = (x - mean) * (variance + _MIN_VARIANCE).rsqrt()
    return standardised if mode == "image" else torch.cat([standardised, x], 1)


def _as_fields(x: Tensor, field_filter: Tensor | None) -> Tensor:
    return x if field_filter is None else F.conv2d(x, field_filter)


class _PlainPreprocess(nn.Module):
    """`Preprocess` for whole images of one size, in operations that every exporter knows."""

    shift: Tensor
    scale: Tensor
    inside: Tensor | None
    is_scalar: Tensor | None
    field_filter: Tensor | None

    def __init__(self, layer: "Preprocess", inside: Tensor | None) -> None:
        super().__init__()
        self.standardise = layer.standardise
        self.register_buffer("shift", -layer.mean)
        self.register_buffer("scale", 1 / layer.std)
        self.register_buffer("inside", inside)
        self.register_buffer("is_scalar", layer.is_scalar)
        self.register_buffer("field_filter", layer.field_filter)

    def forward(self, x: Tensor, moments: None = None) -> Tensor:
        x = _standardise_images((x + self.shift) * self.scale, self.standardise, self.is_scalar)
        x = _as_fields(x, self.field_filter)
        return x if self.inside is None else x * self.inside


class Preprocess(nn.Module):
    """Normalise each channel; then, as `standardise` says, each image; and if `masked`, zero all but a disk."""

    mean: Tensor
    std: Tensor
    is_scalar: Tensor | None  # 1 or 0 for each channel. This and the next are `None` if all channels are scalars
    field_filter: Tensor | None  # `to_fields`, as a 1x1 filter

    def __init__(self, inputs: InputFields, group: Group, spec: DataSpec, masked: bool, standardise: str) -> None:
        super().__init__()
        self.inputs = inputs
        self.masked = masked
        self.standardise = standardise
        self._copies = 2 if standardise == "both" else 1
        self.in_type = input_type(inputs, group)
        self.out_type = self.out_type_under(group)
        mean, std = inputs.normalisation(spec.mean, spec.std)
        self.register_buffer("mean", torch.tensor(mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(std).view(-1, 1, 1))

        is_scalar = None
        field_filter = None
        if not inputs.all_scalar:
            is_scalar = torch.tensor(~inputs.signed).float().view(-1, 1, 1)
            field_filter = torch.block_diag(*[torch.tensor(to_fields(inputs))] * self._copies)[:, :, None, None]
        self.register_buffer("is_scalar", is_scalar)
        self.register_buffer("field_filter", field_filter)

    def out_type_under(self, group: Group) -> FieldType:
        """The type that its output has under any group."""
        return input_type(self.inputs, group, self._copies)

    @fx_leaf
    def forward(self, x: Tensor, moments: Tensor | None = None) -> Tensor:
        """For crops or tiles, `moments` has the whole images' means and variances, shaped (batch, 2, channel).

        They need not be rotated with the crop, since only a vector's mean squared length is used.
        """
        self.in_type.require(x)
        x = (x - self.mean) / self.std
        if moments is None:
            x = _standardise_images(x, self.standardise, self.is_scalar)
        else:
            raw_means, raw_variances = moments[..., None, None].unbind(1)
            means = (raw_means - self.mean) / self.std
            variances = raw_variances / self.std.square()
            x = _standardise_images(x, self.standardise, self.is_scalar, means, variances)
        x = _as_fields(x, self.field_filter)
        if self.masked:
            x = x * constant(disk, x, int(x.shape[2]), int(x.shape[3]))
        return x.contiguous(memory_format=torch.channels_last)

    def images_of(self, fields: Tensor) -> Tensor:
        """From a batch that transforms as `in_type` does, about zero, to the images that this layer takes."""
        matrix = fields.new_tensor(to_fields(self.inputs))
        return torch.einsum("cd,bcyx->bdyx", matrix, fields) + fields.new_tensor(self.inputs.origin)

    def fields_of(self, images: Tensor) -> Tensor:
        """The inverse of `images_of`."""
        matrix = images.new_tensor(to_fields(self.inputs))
        return torch.einsum("cd,bdyx->bcyx", matrix, images - images.new_tensor(self.inputs.origin))

    def plain(self, height: int, width: int) -> nn.Module:
        """The same layer for an export, which takes images of that size."""
        inside = disk(height, width, self.mean.device).to(self.mean.dtype) if self.masked else None
        return _PlainPreprocess(self, inside)
