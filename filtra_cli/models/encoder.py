"""The first stages of a timm model, as a plain module."""

import contextlib
import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from filtra_cli.errors import InputError, first_line, suggest
from filtra_cli.nn.modes import channels_last_is_safe, depthwise

_PROBE_SIDE = 128  # The strides of timm's models divide it.
_OBLONG_PROBE = (64, 96)  # A second size, to find the models that take only one.
_CONV2D_ARGUMENTS = 7  # As `nn.Conv2d` passes them: input, weight, bias, stride, padding, dilation and groups.


def _import_timm() -> Any:
    try:
        import timm
    except ImportError:
        raise InputError(
            'model.pretrained needs timm. Install it with `pip install ".[pretrained]"` in the clone, '
            "or `pip install timm`."
        ) from None
    return timm


def _any_size_options(name: str) -> dict[str, bool]:
    """The arguments with which a timm model takes images of any size."""
    defaults = _import_timm().get_pretrained_cfg(name)
    if name.startswith("swin"):
        return {"strict_img_size": False}
    if getattr(defaults, "fixed_input_size", False):
        return {"dynamic_img_size": True, "dynamic_img_pad": True}
    return {}


def _create_model(name: str, channels: int) -> Any:
    """A timm model with random weights. An `hf-hub:` name is refused: loading its run would need the internet."""
    timm = _import_timm()
    if ":" in name or not timm.is_model(name):
        hint = suggest(name, timm.list_models())
        raise InputError(f"timm has no model '{name}'.{hint} For weights of your own, set model.weights too.")
    try:
        model = timm.create_model(name, pretrained=False, in_chans=channels, num_classes=0, **_any_size_options(name))
    except TypeError:
        raise InputError(f"{name} takes images of one size only. Choose a convolutional model.") from None
    except RuntimeError as error:
        raise InputError(f"timm cannot make '{name}': {first_line(error)}") from error
    if not hasattr(model, "prune_intermediate_layers"):
        raise InputError(f"timm does not give the stages of {name}. Choose another, such as resnet18.")
    return model


@torch.no_grad()
def _probe_stages(model: Any, name: str, channels: int) -> list[Tensor]:
    """Each stage's feature map of a blank image of `_PROBE_SIDE` pixels a side."""
    oblong = torch.zeros(1, channels, *_OBLONG_PROBE)
    square = torch.zeros(1, channels, _PROBE_SIDE, _PROBE_SIDE)
    try:
        model.forward_intermediates(oblong, intermediates_only=True)
        return model.forward_intermediates(square, intermediates_only=True)
    except (AssertionError, RuntimeError) as error:
        raise InputError(f"{name} does not take images of any size ({first_line(error)}). Choose another.") from error


class _Float32Depthwise(TorchFunctionMode):
    """Run a foreign network's strided depthwise convolutions in float32, which a CPU does faster than bfloat16."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.conv2d and len(args) == _CONV2D_ARGUMENTS:
            x, _, _, stride, _, _, groups = args
            if groups > 1 and isinstance(stride, tuple) and stride != (1, 1):
                return depthwise(lambda converted: func(converted, *args[1:]), x)
        return func(*args, **(kwargs or {}))


class _EvenSameConv2d(nn.Conv2d):
    """TensorFlow's padding, on a size that the stride divides. timm's general rule stalls an export of free size."""

    def _padding(self, axis: int) -> list[int]:
        """The pixels to add before and after that axis."""
        window = self.dilation[axis] * (self.kernel_size[axis] - 1) + 1
        total = max(0, window - self.stride[axis])
        return [total // 2, total - total // 2]

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(F.pad(x, self._padding(1) + self._padding(0)))


def _channels_first_off_cpu(_layer: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """On channels-last input, a padded mean pool has wrong CUDA gradients up to torch 2.13 (pytorch issue 188344)."""
    (x,) = inputs
    return inputs if x.device.type == "cpu" else (x.contiguous(),)


def _adapt_layer(layer: nn.Module) -> None:
    """Change one of timm's layers, in place, where it would train wrongly or slowly, or stall an export."""
    if isinstance(layer, nn.Conv2d) and layer.groups > 1 and layer.groups == layer.in_channels:
        # In bfloat16 on a CPU, the gradients of depthwise filters would take most of a step.
        layer.weight.requires_grad_(False)
    if type(layer).__name__ == "Conv2dSame":
        layer.__class__ = _EvenSameConv2d
    if isinstance(layer, nn.AvgPool2d) and np.any(layer.padding):
        layer.register_forward_pre_hook(_channels_first_off_cpu)


class Encoder(nn.Module):
    """The stages of a timm model, down to a stride of at most `stride`. Its depthwise filters are not trained.

    With `norm`, a transformer keeps its final norm, which its features were trained to pass.
    `widths` has, for each stride, the channels of the last stage with that stride. `exact_strides` says whether
    those strides are truly powers of two, which patches of 14 pixels, for example, are not.
    """

    def __init__(self, name: str, channels: int, stride: int, norm: bool = True) -> None:
        super().__init__()
        self.channels = channels
        self.model = _create_model(name, channels).eval()
        maps = _probe_stages(self.model, name, channels)
        strides = [2 ** round(math.log2(_PROBE_SIDE / stage.shape[2])) for stage in maps]
        last_stages = {stage_stride: index for index, stage_stride in enumerate(strides) if stage_stride <= stride}
        if not last_stages:
            raise InputError(f"The first stage of {name} has a stride of {strides[0]}, past the {stride} asked for.")

        is_transformer = len(maps) > 1 and len(set(strides)) == 1
        self.norm = norm and is_transformer
        self.indices = list(last_stages.values())
        self.stride = max(last_stages)
        kept = {stage_stride: maps[index] for stage_stride, index in last_stages.items()}
        self.widths = {stage_stride: stage.shape[1] for stage_stride, stage in kept.items()}
        self.exact_strides = all(stage.shape[2] * stage_stride == _PROBE_SIDE for stage_stride, stage in kept.items())

        self.model.prune_intermediate_layers(self.indices, prune_norm=not self.norm)
        self.model.train()
        for layer in self.modules():
            _adapt_layer(layer)

    def stages(self, x: Tensor) -> dict[int, Tensor]:
        """The feature maps by their strides, for images whose sides `self.stride` divides."""
        cpu_autocast = x.device.type == "cpu" and torch.is_autocast_enabled("cpu")
        with _Float32Depthwise() if cpu_autocast else contextlib.nullcontext():
            maps = self.model.forward_intermediates(
                x, self.indices, norm=self.norm, stop_early=True, intermediates_only=True
            )
        return dict(zip(self.widths, maps, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return self.stages(pad_to_stride(x, self.stride))[self.stride]

    def receptive_radius(self) -> int:
        """How far its windows see, in pixels. Attention and squeeze-and-excitation see further than this."""
        radii = []

        def record_radius(layer: Any, inputs: tuple[Tensor, ...]) -> None:
            window = int(np.max(layer.kernel_size))
            dilation = int(np.max(getattr(layer, "dilation", 1)))
            radii.append(window // 2 * dilation * _PROBE_SIDE // inputs[0].shape[2])

        with contextlib.ExitStack() as hooks, torch.no_grad():
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d | nn.MaxPool2d | nn.AvgPool2d):
                    hooks.enter_context(layer.register_forward_pre_hook(record_radius))
            self.eval()
            self(torch.zeros(1, self.channels, _PROBE_SIDE, _PROBE_SIDE))
        self.train()
        return sum(radii)


def pad_to_stride(x: Tensor, stride: int) -> Tensor:
    """Repeat the last row and column until the stride divides both sides. Inside a `Lift`, that keeps the symmetry."""
    extra_rows = -x.shape[2] % stride
    extra_columns = -x.shape[3] % stride
    if extra_rows or extra_columns:
        x = F.pad(x, [0, extra_columns, 0, extra_rows], "replicate")
    if channels_last_is_safe(x) and not torch.compiler.is_exporting():
        return x.contiguous(memory_format=torch.channels_last)
    return x.contiguous()
