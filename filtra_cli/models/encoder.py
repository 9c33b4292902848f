"""The first stages of a timm model, as a plain module."""

import contextlib
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from filtra_cli.errors import InputError, first_line, suggest
from filtra_cli.nn.engines import winograd
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.modes import depthwise, sound_channels_last

_PROBE = 128  # a side that the strides of timm's models divide


def _create(name: str, channels: int) -> Any:
    """Only timm's own names are taken: `hf-hub:` ones would need the network each time that a run is loaded."""
    try:
        import timm
    except ImportError:
        raise InputError(
            'model.pretrained needs timm. Install it with `pip install ".[pretrained]"` in the clone, '
            "or `pip install timm`."
        ) from None
    if ":" in name or not timm.is_model(name):
        hint = suggest(name, timm.list_models())
        raise InputError(f"timm has no model '{name}'.{hint} For weights of your own, set model.weights too.")
    try:
        fixed = getattr(timm.get_pretrained_cfg(name), "fixed_input_size", False)
        sizes: dict[str, Any] = {"dynamic_img_size": True, "dynamic_img_pad": True} if fixed else {}
        sizes = {"strict_img_size": False} if name.startswith("swin") else sizes
        model = timm.create_model(name, pretrained=False, in_chans=channels, num_classes=0, **sizes)
    except TypeError:
        raise InputError(f"{name} takes images of one size only. Choose a convolutional model.") from None
    except RuntimeError as error:
        raise InputError(f"timm cannot make '{name}': {first_line(error)}") from error
    if not hasattr(model, "prune_intermediate_layers"):
        raise InputError(f"timm does not give the stages of {name}. Choose another, such as resnet18.")
    return model


class _QuickOnCpu(TorchFunctionMode):
    """Send a foreign network's convolutions through `depthwise` or `winograd`, where they gain by it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.conv2d and len(args) == 7 and all(isinstance(pair, tuple) for pair in args[3:6]):
            x, weight, bias, *layout, groups = args
            if groups > 1 and layout[0] != (1, 1):
                return depthwise(lambda given: func(given, *args[1:]), x)
            geometry = Geometry(*map(Axis, x.shape[2:], weight.shape[2:], *layout))
            if groups == 1 and bias is None and winograd.suits(x, weight, geometry):
                return winograd.Convolve.apply(x, weight)
        return func(*args, **kwargs or {})


class _EvenSameConv2d(nn.Conv2d):
    """TensorFlow's padding, on a size that the stride divides. timm's general rule stalls an export of free size."""

    def forward(self, x: Tensor) -> Tensor:
        rows, cols = (
            max(0, d * (k - 1) + 1 - s) for k, s, d in zip(self.kernel_size, self.stride, self.dilation, strict=True)
        )
        return super().forward(F.pad(x, [cols // 2, cols - cols // 2, rows // 2, rows - rows // 2]))


class Encoder(nn.Module):
    """The stages down to `stride`. `widths` has the channels of the last map at each stride that there is.

    With `norm`, a transformer keeps its final norm, which its features were trained to pass.

    Depthwise filters are not trained: in bfloat16 on a CPU, their gradients would take most of a step.
    """

    def __init__(self, name: str, channels: int, stride: int, norm: bool = True) -> None:
        super().__init__()
        self.model = _create(name, channels).eval()
        try:
            with torch.no_grad():
                self.model.forward_intermediates(torch.zeros(1, channels, 64, 96), intermediates_only=True)
                maps = self.model.forward_intermediates(
                    torch.zeros(1, channels, _PROBE, _PROBE), intermediates_only=True
                )
        except (AssertionError, RuntimeError) as error:
            raise InputError(
                f"{name} does not take images of any size ({first_line(error)}). Choose another."
            ) from error
        strides = [2 ** round(math.log2(_PROBE / stage.shape[2])) for stage in maps]
        self.norm = norm and len(maps) > 1 == len(set(strides))
        last = {step: index for index, step in enumerate(strides) if step <= stride}
        if not last:
            raise InputError(f"The first stage of {name} has a stride of {strides[0]}, past the {stride} asked for.")
        self.indices, self.stride = list(last.values()), max(last)
        self.widths = {step: maps[index].shape[1] for step, index in last.items()}
        self.on_grid = all(maps[index].shape[2] * step == _PROBE for step, index in last.items())
        self.model.prune_intermediate_layers(self.indices, prune_norm=not self.norm)
        self.model.train()
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and 1 < layer.groups == layer.in_channels:
                layer.weight.requires_grad_(False)
            if type(layer).__name__ == "Conv2dSame":
                layer.__class__ = _EvenSameConv2d
        self.channels = channels

    def stages(self, x: Tensor) -> dict[int, Tensor]:
        gains = x.device.type == "cpu" and (self.training or torch.is_autocast_enabled("cpu"))
        with _QuickOnCpu() if gains else contextlib.nullcontext():
            maps = self.model.forward_intermediates(
                x, self.indices, norm=self.norm, stop_early=True, intermediates_only=True
            )
        return dict(zip(self.widths, maps, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return self.stages(padded(x, self.stride))[self.stride]

    def receptive_radius(self) -> int:
        """How far its windows see, in pixels. Attention and squeeze-and-excitation see further than this tells."""
        reaches = []

        def note(layer: Any, inputs: tuple[Tensor, ...]) -> None:
            window, dilation = (int(torch.tensor(getattr(layer, key, 1)).max()) for key in ("kernel_size", "dilation"))
            reaches.append(window // 2 * dilation * _PROBE // inputs[0].shape[2])

        with contextlib.ExitStack() as hooks, torch.no_grad():
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d | nn.MaxPool2d | nn.AvgPool2d):
                    hooks.enter_context(layer.register_forward_pre_hook(note))
            self.eval()(torch.zeros(1, self.channels, _PROBE, _PROBE))
        self.train()
        return sum(reaches)


def padded(x: Tensor, stride: int) -> Tensor:
    """The last row and column repeated until the stride divides both sides. Inside a `Lift`, that need not be even."""
    rows, cols = -x.shape[2] % stride, -x.shape[3] % stride
    x = F.pad(x, [0, cols, 0, rows], "replicate") if rows or cols else x
    fast = sound_channels_last(x) and not torch.compiler.is_exporting()
    return x.contiguous(memory_format=torch.channels_last if fast else torch.contiguous_format)
