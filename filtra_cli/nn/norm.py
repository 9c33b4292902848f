"""Batch normalisation with statistics shared across each field."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn import fused_norm
from filtra_cli.nn.modes import fx_leaf, is_half_precision
from filtra_cli.nn.moments import across_ranks, channel_moments, scale_and_shift
from filtra_cli.nn.norm_handle import NormHandle
from filtra_cli.nn.plain import Affine
from filtra_cli.symmetry.fields import FieldType, join


class FieldBatchNorm2d(nn.Module):
    """y = (x - mean) / √(variance + eps) · weight + bias, with one of each for a whole field.

    Law: layer(g·x) = g·layer(x), for any type. Regular and trivial fields are shifted and scaled. Any other irrep is
    only scaled, by its root mean square, as a shift would give it a preferred direction. Shape: unchanged.

    With `scale=False` there is no weight. A `momentum` of `None` averages all batches alike. With `synchronise` set,
    as `nn.SyncBatchNorm.convert_sync_batchnorm` sets it, statistics span the ranks of `torch.distributed`, on any
    device.

    >>> tuple(FieldBatchNorm2d(FieldType.regular("c4", 3)).running_mean.shape)
    (3,)
    """

    running_mean: Tensor
    running_var: Tensor

    def __init__(
        self, field_type: FieldType, eps: float = 1e-5, momentum: float | None = 0.1, scale: bool = True
    ) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.eps = eps
        self.synchronise = False
        self.process_group: Any = None
        self.weight = nn.Parameter(torch.ones(field_type.fields)) if scale else None
        self.bias = nn.Parameter(torch.zeros(field_type.fields))
        self.register_buffer("running_mean", torch.zeros(field_type.fields))
        self.register_buffer("running_var", torch.ones(field_type.fields))
        self.handle = NormHandle(self, field_type.fields, eps, momentum)

    def reset_parameters(self) -> None:
        """Forget the running statistics, and set the weight to one and the bias to zero."""
        self.handle.reset_parameters()

    @property
    def momentum(self) -> float | None:
        return self.handle.momentum

    @momentum.setter
    def momentum(self, value: float | None) -> None:
        self.handle.momentum = value

    def add_module(self, name: str, module: nn.Module | None) -> None:
        """Utilities that swap batch norms try to replace the handle. Keep it, and do what they mean."""
        if name != "handle" or module is None:
            super().add_module(name, module)
        elif isinstance(module, nn.SyncBatchNorm):
            self.synchronise = True
            self.process_group = module.process_group
        elif type(module).__name__.startswith("FrozenBatchNorm"):  # torchvision's, timm's and detectron2's
            self.handle.freeze_with(module)
        else:
            raise InputError(
                f"A FieldBatchNorm2d cannot become a {type(module).__name__}, which would break its symmetry. "
                "Replace the whole layer, and not its `handle`."
            )

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        # Code that goes module by module gets them from the handle, and so sees them once, as a norm's.
        return super().parameters() if recurse else iter(())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # Under .half() the running statistics stay in float32: in float16, a variance over 65,504 overflows.
        mean = self.running_mean
        variance = self.running_var
        super()._apply(fn, recurse)
        if is_half_precision(self.running_var.dtype) and self.running_var.dtype != variance.dtype:
            self.running_mean = mean.to(self.running_mean.device, torch.float32)
            self.running_var = variance.to(self.running_var.device, torch.float32)
        return self

    def by_field(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each field. Only regular and trivial ones get their shift."""
        return self._field_affine(self.running_mean, self.running_var, self.weight, self.bias)

    def affine(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each channel."""
        return self._repeat_for_channels(*self.by_field())

    def _field_affine(
        self, mean: Tensor, variance: Tensor, weight: Tensor | None, bias: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The norm with these statistics, as a scale and a shift for each field."""
        scale = (variance + self.eps).rsqrt()
        if weight is not None:
            scale = scale * weight
        return scale, bias - mean * scale

    def _repeat_for_channels(self, scale: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """From a scale and shift for each field to those for each channel. An irrep's shift becomes zero."""
        scales = []
        shifts = []
        for block, fields in zip(self.in_type.blocks, self.in_type.field_slices, strict=True):
            representation = block.representation
            scales.append(scale[fields].repeat(representation.size))
            shifts.append(shift[fields].repeat(representation.size) * float(representation.permutes))
        return join(scales, 0), join(shifts, 0)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if not self._uses_batch_statistics(x):
            return scale_and_shift(x, *self.affine())
        if not self._can_fuse(x):
            return self._normalise_stepwise(x, self.weight, self.bias, track=self.handle.track_running_stats)
        state = fused_norm.NormState(
            field_type=self.in_type,
            eps=self.eps,
            momentum=self._next_momentum(),
            running_mean=self.running_mean,
            running_var=self.running_var,
            stepwise=self._normalise_stepwise,
        )
        return fused_norm.Normalise.apply(x, self.weight, self.bias, state)

    def _uses_batch_statistics(self, x: Tensor) -> bool:
        if not self.training or not self.handle.training or self.handle.is_frozen:
            return False
        # An empty batch has no statistics, and centring a field's only value would erase it.
        return self.synchronise or x.numel() > self.in_type.fields

    def _can_fuse(self, x: Tensor) -> bool:
        """The fused kernels see only this rank, always track statistics, and want float32 or float64 parameters."""
        if self.synchronise or not self.handle.track_running_stats:
            return False
        parameter_dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
        return self.bias.dtype == parameter_dtype and fused_norm.suits(x, self.in_type)

    def _normalise_stepwise(self, x: Tensor, weight: Tensor | None, bias: Tensor, track: bool = False) -> Tensor:
        """A training pass in operations that autograd and compilers can follow."""
        mean, variance = self._batch_statistics(x, track)
        scale, shift = self._field_affine(mean, variance, weight, bias)
        return scale_and_shift(x, *self._repeat_for_channels(scale, shift))

    def _batch_statistics(self, x: Tensor, track: bool) -> tuple[Tensor, Tensor]:
        """The batch's mean and biased variance for each field. With `track`, they also update the running ones."""
        mean, variance = channel_moments(x)
        count = mean.new_full((1,), x.numel() // x.shape[1])
        if self.synchronise and torch.distributed.is_available() and torch.distributed.is_initialized():
            mean, variance, count = across_ranks(mean, variance, count, self.process_group)
        if x.numel() == 0 and count.item() == 0:  # no rank has an image
            return self.running_mean, self.running_var
        mean, variance, bessel = self._merge_channels(mean, variance, count)
        mean = mean.to(self.running_var.dtype)
        variance = variance.to(self.running_var.dtype)
        if track:
            momentum = self._next_momentum()
            self.running_mean.lerp_(mean.detach(), momentum)
            self.running_var.lerp_((variance * bessel.to(variance.dtype)).detach(), momentum)
        return mean, variance

    def _merge_channels(self, mean: Tensor, variance: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each channel's moments over `count` samples to each field's mean, variance and Bessel's correction."""
        means = []
        variances = []
        corrections = []
        for block, moments in self.in_type.split(torch.stack([mean, variance])):
            is_centred = block.representation.permutes
            channel_mean = moments[0]  # (component, field)
            channel_variance = moments[1]
            field_mean = channel_mean.mean(0) * float(is_centred)
            means.append(field_mean)
            variances.append((channel_variance + (channel_mean - field_mean).square()).mean(0))  # total variance
            samples = count * block.representation.size
            degrees_of_freedom = (samples - int(is_centred)).clamp(min=1)
            corrections.append((samples / degrees_of_freedom).expand(block.fields))
        return join(means, 0), join(variances, 0), join(corrections, 0)

    def _next_momentum(self) -> float:
        """This batch's weight in the running statistics. Where all batches weigh alike, this call counts one."""
        if self.handle.momentum is not None:
            return self.handle.momentum
        assert self.handle.num_batches_tracked is not None
        return 1 / int(self.handle.num_batches_tracked.add_(1))

    def plain(self, height: int, width: int) -> nn.Module:
        scale, shift = self.affine()
        return Affine(scale[:, None, None], shift[:, None, None])

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"
