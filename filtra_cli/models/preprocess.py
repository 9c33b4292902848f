"""A network's first step: from [0, 1] to values of zero mean and unit spread."""

import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.nn import FieldType
from filtra_cli.nn.modes import constant, fx_leaf
from filtra_cli.symmetry.planar import disk

_LEAST_VARIANCE = 1e-4  # of the data set's, so that the noise of a blank image is not blown up without end


def _by_image(x: Tensor, standardise: str, means: Tensor | None = None, variances: Tensor | None = None) -> Tensor:
    """One mean and one spread for all of an image's channels, which keeps its colours. Its own are the default."""
    if standardise == "dataset":
        return x
    if means is None or variances is None:
        mean = x.mean((1, 2, 3), keepdim=True)
        variance = (x - mean).square().mean((1, 2, 3), keepdim=True)
    else:
        mean = means.mean(1, keepdim=True)
        variance = (variances + (means - mean).square()).mean(1, keepdim=True)
    own = (x - mean) * (variance + _LEAST_VARIANCE).rsqrt()
    return own if standardise == "image" else torch.cat([own, x], 1)


class _PlainPreprocess(nn.Module):
    shift: Tensor
    scale: Tensor
    inside: Tensor | None

    def __init__(self, shift: Tensor, scale: Tensor, inside: Tensor | None, standardise: str) -> None:
        super().__init__()
        self.standardise = standardise
        for name, tensor in {"shift": shift, "scale": scale, "inside": inside}.items():
            self.register_buffer(name, tensor)

    def forward(self, x: Tensor, moments: None = None) -> Tensor:
        x = _by_image((x + self.shift) * self.scale, self.standardise)
        return x if self.inside is None else x * self.inside


class Preprocess(nn.Module):
    """Normalise each channel; then, as `standardise` says, each image; and if `masked` zero all but a disk.

    For crops or tiles of larger images, `moments` has each channel's mean and variance over the whole of them,
    shaped (batch, 2, channel).
    """

    mean: Tensor
    std: Tensor
    standardise = "dataset"

    def __init__(self, field_type: FieldType, spec: DataSpec, masked: bool, standardise: str) -> None:
        super().__init__()
        self.in_type, self.masked, self.standardise = field_type, masked, standardise
        self.out_type = FieldType.trivial(field_type.group, spec.channels * (2 if standardise == "both" else 1))
        self.register_buffer("mean", torch.tensor(spec.mean).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(spec.std).view(-1, 1, 1))

    @fx_leaf
    def forward(self, x: Tensor, moments: Tensor | None = None) -> Tensor:
        self.in_type.require(x)
        means = variances = None
        if moments is not None:
            means, variances = moments[..., None, None].unbind(1)
            means, variances = (means - self.mean) / self.std, variances / self.std.square()
        x = _by_image((x - self.mean) / self.std, self.standardise, means, variances)
        if self.masked:
            x = x * constant(disk, x, int(x.shape[2]), int(x.shape[3]))
        return x.contiguous(memory_format=torch.channels_last)

    def plain(self, height: int, width: int) -> nn.Module:
        inside = disk(height, width, self.mean.device).to(self.mean.dtype) if self.masked else None
        return _PlainPreprocess(-self.mean, 1 / self.std, inside, self.standardise)
