"""A network's first step: from [0, 1] to values of zero mean and unit standard deviation."""

import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.nn import FieldType
from filtra_cli.nn.modes import constant, fx_leaf
from filtra_cli.symmetry.planar import disk

_MIN_VARIANCE = (
    1e-4  # As a fraction of the data set's, so that the noise of a blank image is not magnified without end.
)


def _standardise_images(
    x: Tensor, mode: str, channel_means: Tensor | None = None, channel_variances: Tensor | None = None
) -> Tensor:
    """Standardise each image by one mean and one variance for all its channels, which keeps its colours.

    `mode` is `dataset` to do nothing, `image`, or `both` to append the channels as they were. Without the
    channels' moments, shaped (batch, channel, 1, 1), those of `x` are used.
    """
    if mode == "dataset":
        return x
    if channel_means is None or channel_variances is None:
        mean = x.mean((1, 2, 3), keepdim=True)
        variance = (x - mean).square().mean((1, 2, 3), keepdim=True)
    else:  # The law of total variance.
        mean = channel_means.mean(1, keepdim=True)
        variance = (channel_variances + (channel_means - mean).square()).mean(1, keepdim=True)
    standardised = (x - mean) * (variance + _MIN_VARIANCE).rsqrt()
    return standardised if mode == "image" else torch.cat([standardised, x], 1)


class _PlainPreprocess(nn.Module):
    """`Preprocess` for whole images of one size, in operations that every exporter knows."""

    shift: Tensor
    scale: Tensor
    inside: Tensor | None

    def __init__(self, shift: Tensor, scale: Tensor, inside: Tensor | None, standardise: str) -> None:
        super().__init__()
        self.standardise = standardise
        self.register_buffer("shift", shift)
        self.register_buffer("scale", scale)
        self.register_buffer("inside", inside)

    def forward(self, x: Tensor, moments: None = None) -> Tensor:
        x = _standardise_images((x + self.shift) * self.scale, self.standardise)
        return x if self.inside is None else x * self.inside


class Preprocess(nn.Module):
    """Normalise each channel; then, as `standardise` says, each image; and if `masked`, zero all but a disk."""

    mean: Tensor
    std: Tensor

    def __init__(self, field_type: FieldType, spec: DataSpec, masked: bool, standardise: str) -> None:
        super().__init__()
        self.masked = masked
        self.standardise = standardise
        out_channels = 2 * spec.channels if standardise == "both" else spec.channels
        self.in_type = field_type
        self.out_type = FieldType.trivial(field_type.group, out_channels)
        self.register_buffer("mean", torch.tensor(spec.mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(spec.std).view(-1, 1, 1))

    @fx_leaf
    def forward(self, x: Tensor, moments: Tensor | None = None) -> Tensor:
        """For crops or tiles, `moments` has the whole images' means and variances, shaped (batch, 2, channel)."""
        self.in_type.require(x)
        x = (x - self.mean) / self.std
        if moments is None:
            x = _standardise_images(x, self.standardise)
        else:
            raw_means, raw_variances = moments[..., None, None].unbind(1)
            means = (raw_means - self.mean) / self.std
            variances = raw_variances / self.std.square()
            x = _standardise_images(x, self.standardise, means, variances)
        if self.masked:
            x = x * constant(disk, x, int(x.shape[2]), int(x.shape[3]))
        return x.contiguous(memory_format=torch.channels_last)

    def plain(self, height: int, width: int) -> nn.Module:
        """The same layer for an export, which takes images of that size."""
        inside = disk(height, width, self.mean.device).to(self.mean.dtype) if self.masked else None
        return _PlainPreprocess(-self.mean, 1 / self.std, inside, self.standardise)
