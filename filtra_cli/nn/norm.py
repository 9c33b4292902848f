"""Batch normalisation with statistics shared across each field."""

from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.nn import fused_norm
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.nn.moments import across_ranks, channel_moments, scale_and_shift
from filtra_cli.nn.norm_handle import NormHandle
from filtra_cli.nn.plain import Affine
from filtra_cli.symmetry.fields import Block, FieldType, join


class FieldBatchNorm2d(nn.Module):
    """y = (x - mean) / √(variance + eps) · weight + bias, with one of each for a whole field.

    Regular and trivial fields are shifted and scaled. Any other irrep is only scaled, by its root mean
    square, as a shift would give it a preferred direction. With `scale=False` there is no weight. With
    `synchronise` set, as `nn.SyncBatchNorm.convert_sync_batchnorm` sets it, statistics span the ranks of
    `torch.distributed`, on any device. A `momentum` of `None` averages all batches alike.

    >>> tuple(FieldBatchNorm2d(FieldType.regular("c4", 3)).running_mean.shape)
    (3,)
    """

    running_mean: Tensor
    running_var: Tensor
    process_group: Any = None

    def __init__(
        self, field_type: FieldType, eps: float = 1e-5, momentum: float | None = 0.1, scale: bool = True
    ) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.eps, self.synchronise = eps, False
        self.weight = nn.Parameter(torch.ones(field_type.fields)) if scale else None
        self.bias = nn.Parameter(torch.zeros(field_type.fields))
        self.register_buffer("running_mean", torch.zeros(field_type.fields))
        self.register_buffer("running_var", torch.ones(field_type.fields))
        self.handle = NormHandle(self, field_type.fields, eps, momentum)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "handle" not in self._modules:  # pickled by filtra 0.1
            self.handle = NormHandle(self, self.in_type.fields, self.eps, vars(self).pop("momentum"))
            self.handle.train(self.training)

    @property
    def momentum(self) -> float | None:
        return self.handle.momentum

    @momentum.setter
    def momentum(self, value: float | None) -> None:
        self.handle.momentum = value

    def add_module(self, name: str, module: nn.Module | None) -> None:
        if name == "handle" and isinstance(module, nn.SyncBatchNorm):
            self.synchronise, self.process_group = True, module.process_group
        else:
            super().add_module(name, module)

    def _spans(self) -> list[tuple[Block, slice]]:
        spans, start = [], 0
        for block in self.in_type.blocks:
            spans.append((block, slice(start, start + block.fields)))
            start += block.fields
        return spans

    def by_field(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each field. Only regular and trivial ones get their shift."""
        return self._by_field(self.running_mean, self.running_var, self.weight, self.bias)

    def _by_field(self, mean: Tensor, variance: Tensor, weight: Tensor | None, bias: Tensor) -> tuple[Tensor, Tensor]:
        scale = (variance + self.eps).rsqrt()
        scale = scale if weight is None else scale * weight
        return scale, bias - mean * scale

    def _by_channel(self, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        scales, shifts = [], []
        for block, span in self._spans():
            scales.append(scale[span].repeat(block.representation.size))
            shifts.append(shift[span].repeat(block.representation.size) * float(block.representation.permutes))
        return join(scales, 0), join(shifts, 0)

    def affine(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each channel."""
        return self._by_channel(*self.by_field())

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if not (self.training and self.handle.training) or self._has_one_value(x):
            return scale_and_shift(x, *self.affine())
        tracks = self.handle.track_running_stats
        precise = self.bias.dtype == (torch.float64 if x.dtype == torch.float64 else torch.float32)
        if tracks and precise and not self.synchronise and fused_norm.suits(x, self.in_type):
            running = self.running_mean, self.running_var
            setting = fused_norm.Setting(self.in_type, self.eps, self._share(), *running, self._normalise)
            return fused_norm.Normalise.apply(x, self.weight, self.bias, setting)
        return self._normalise(x, self.weight, self.bias, tracks)

    def _normalise(self, x: Tensor, weight: Tensor | None, bias: Tensor, track: bool = False) -> Tensor:
        """In steps that autograd and compilers can follow."""
        return scale_and_shift(x, *self._by_channel(*self._by_field(*self._statistics(x, track), weight, bias)))

    def _has_one_value(self, x: Tensor) -> bool:
        """Centring a field's only value would erase it, so the running statistics have to serve."""
        return x.numel() == self.in_type.fields and not self.synchronise

    def plain(self, height: int, width: int) -> nn.Module:
        return Affine(*(values[:, None, None] for values in self.affine()))

    def _statistics(self, x: Tensor, track: bool) -> tuple[Tensor, Tensor]:
        """The batch's mean and variance for each field, which with `track` also update the running ones."""
        mean, variance = channel_moments(x)
        count = mean.new_full((1,), x.numel() // x.shape[1])
        if self.synchronise and torch.distributed.is_available() and torch.distributed.is_initialized():
            mean, variance, count = across_ranks(mean, variance, count, self.process_group)
        means, variances, corrections = [], [], []
        for block, part in self.in_type.split(torch.stack([mean, variance])):
            centred, samples = block.representation.permutes, count * block.representation.size
            means.append(part[0].mean(0) * float(centred))
            variances.append((part[1] + (part[0] - means[-1]).square()).mean(0))
            corrections.append((samples / (samples - int(centred)).clamp(min=1)).expand(block.fields))
        mean, variance = join(means, 0).to(self.bias.dtype), join(variances, 0).to(self.bias.dtype)
        if track:
            share = self._share()
            self.running_mean.lerp_(mean.detach(), share)
            self.running_var.lerp_((variance * join(corrections, 0).to(variance.dtype)).detach(), share)
        return mean, variance

    def _share(self) -> float:
        """This batch's weight in the running statistics."""
        if self.handle.momentum is not None:
            return self.handle.momentum
        assert self.handle.num_batches_tracked is not None
        return 1 / int(self.handle.num_batches_tracked.add_(1))

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"
