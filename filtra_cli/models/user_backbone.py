"""A user's module as a backbone: building it, widening its baseline, and measuring what tiles must know of it."""

import copy
import math
from contextlib import ExitStack
from functools import partial
from typing import Any, final

import torch
from torch import Tensor, nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_SCENE_SIDE
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone, BackboneBuilder, PixelGrid
from filtra_cli.models.unet import PadOrCrop
from filtra_cli.models.user_code import UserCode, blaming
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.nn.containers import end_types
from filtra_cli.nn.upsampling import centre_to
from filtra_cli.symmetry.fields import widened_c1

_MAX_WIDTH_RATIO = 1.5  # between a baseline and its network; rounding to whole fields stays below it
_STRIDE_PROBE_SIDE = 128  # the strides of up to seven halvings divide it
_STRIP_HEIGHT = 8  # in strides, so that the coarsest feature map has room for a reflected padding
_STRIP_LENGTHS = (256, 1024)  # in pixels; a network that sees across the longer one is taken to see all of its input


@final
class _AsMap(nn.Module):
    """A module that returns (batch, channel), as one that returns a feature map of one pixel."""

    def __init__(self, module: nn.Module, out_type: FieldType) -> None:
        super().__init__()
        self.module = module
        self.out_type = out_type

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)[:, :, None, None]


@final
class _AnySize(nn.Module):
    """Pad an image to suit a module's stride, and crop the output back.

    Unless the module takes odd sides, those are made even by averaging neighbours, which blurs them slightly.
    """

    def __init__(
        self, module: nn.Module, in_type: FieldType, out_type: FieldType, stride: int, odd_sides: bool
    ) -> None:
        super().__init__()
        self.pad = PadOrCrop(in_type, stride)
        self.module = module
        self.out_type = out_type
        self.stride = stride
        self.odd_sides = odd_sides

    def forward(self, images: Tensor) -> Tensor:
        height, width = images.shape[2:]
        size = None if self.odd_sides else [height + -height % self.stride, width + -width % self.stride]
        return centre_to(self.module(self.pad(images, size)), height, width)


def _call(code: UserCode, config: ModelConfig, in_type: FieldType, widening: int = 1) -> nn.Module:
    with blaming(config.backbone, code.file), widened_c1(widening):
        module = code.build(in_type, **copy.deepcopy(config.options))
    if not isinstance(module, nn.Module):
        raise InputError(f"{config.backbone} must return a torch module, not {type(module).__name__}.")
    return module


def _total_width(module: nn.Module) -> int:
    """The output channels of all its convolutions."""
    steerable = sum(layer.out_type.channels for layer in module.modules() if isinstance(layer, SteerableConv2d))
    plain = sum(layer.out_channels for layer in module.modules() if isinstance(layer, nn.Conv2d))
    return steerable + plain


def _baseline_widening(code: UserCode, config: ModelConfig, in_type: FieldType, plain_type: FieldType) -> int:
    """The factor on regular fields that gives the baseline the channels of the equivariant network.

    It is 1 for code that counts its width in channels, and the group's order for code that counts it in fields.
    """
    with torch.random.fork_rng(devices=[]):
        equivariant = _call(code, config, in_type)
        wanted = max(1, _total_width(equivariant))
        ratios = {}
        for widening in (1, in_type.group.order):
            width = max(1, _total_width(_call(code, config, plain_type, widening)))
            ratios[widening] = max(width / wanted, wanted / width)
            if width == wanted:
                break
    closest = min(ratios, key=ratios.__getitem__)
    if ratios[closest] > _MAX_WIDTH_RATIO:
        raise InputError(
            f"Under model.conv=vanilla, {config.backbone} is not as wide as under {in_type.group}, so it is no fair "
            "baseline. Give each layer FieldType.regular(in_type.group, channels // in_type.group.order)."
        )
    return closest


def _out_type(module: nn.Module, backbone: str, in_type: FieldType) -> FieldType:
    """The type that the module declares, or else that of its last layer."""
    out_type = getattr(module, "out_type", None) or end_types(module)[1]
    if not isinstance(out_type, FieldType):
        raise InputError(f"The module of {backbone} needs an attribute out_type: the FieldType of its output.")
    if out_type.group != in_type.group:
        raise InputError(
            f"The out_type of {backbone} belongs to {out_type.group}, but its in_type to {in_type.group}. "
            "Take the group from in_type.group, and choose it with model.group."
        )
    return out_type


def _probing_copy(module: nn.Module) -> nn.Module:
    """A copy in eval mode, on the dense engine, under which a NaN spreads no further than the filters see."""
    probe = copy.deepcopy(module).eval().requires_grad_(False)
    _set_engine(probe, "dense")
    return probe


def _set_engine(module: nn.Module, engine: str) -> None:
    for layer in module.modules():
        if isinstance(layer, SteerableConv2d):
            layer.engine = engine


def _measure_stride(probe: nn.Module, channels: int) -> int:
    """How many times smaller than the image the coarsest feature map is. The output must be as large as the image."""
    sides = [_STRIDE_PROBE_SIDE]

    def record_side(_layer: nn.Module, _inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor) and output.dim() == 4 and output.shape[2] > 1:
            sides.append(output.shape[2])

    image = torch.zeros(1, channels, _STRIDE_PROBE_SIDE, _STRIDE_PROBE_SIDE)
    with ExitStack() as hooks:
        for layer in probe.modules():
            hooks.enter_context(layer.register_forward_hook(record_side))
        output = probe(image)
    if output.shape[2:] != image.shape[2:]:
        raise InputError(
            f"Masks and objects need a feature map as large as the image, but for {_STRIDE_PROBE_SIDE} pixels a side "
            f"it gives {tuple(output.shape)}. Pad its convolutions, and undo each stride with FieldUpsample2d."
        )
    return round(_STRIDE_PROBE_SIDE / min(sides))


def _takes_odd_sides(probe: nn.Module, channels: int, stride: int) -> bool:
    side = _STRIP_HEIGHT * stride + 1
    try:
        return probe(torch.zeros(1, channels, side, side)).shape[2:] == (side, side)
    except (RuntimeError, ValueError):  # as when a skip connection meets a map that is one pixel smaller
        return False


def _measure_radius(probe: nn.Module, channels: int, stride: int) -> int:
    """A bound on the receptive radius: how far a column of NaN spreads in a strip of image."""
    for least_length in _STRIP_LENGTHS:
        length = stride * math.ceil(least_length / stride)
        strip = torch.zeros(1, channels, _STRIP_HEIGHT * stride, length)
        middle = length // 2
        strip[..., middle] = math.nan
        is_affected = probe(strip)[0].isnan().flatten(0, 1).any(0)
        if is_affected.any() and not is_affected[0] and not is_affected[-1]:
            distances = (is_affected.nonzero() - middle).abs()
            return int(distances.max()) + 2 * stride  # for other places within a stride, and an odd side's wider pool
    return MAX_SCENE_SIDE  # as with a group norm or attention. No image is then cut into tiles


def _per_pixel_backbone(module: nn.Module, in_type: FieldType, out_type: FieldType) -> Backbone:
    probe = _probing_copy(module)
    channels = in_type.channels
    stride = _measure_stride(probe, channels)
    grid = PixelGrid(stride, _measure_radius(probe, channels, stride))
    odd_sides = _takes_odd_sides(probe, channels, stride)
    return Backbone(_AnySize(module, in_type, out_type, stride, odd_sides), out_type, grid)


def _build(
    code: UserCode, equivariant_type: FieldType, per_pixel: bool, factory: LayerFactory, in_type: FieldType, side: int
) -> Backbone:
    config = factory.config
    is_baseline = in_type.group != equivariant_type.group
    widening = _baseline_widening(code, config, equivariant_type, in_type) if is_baseline else 1
    module = _call(code, config, in_type, widening)
    out_type = _out_type(module, config.backbone, in_type)
    if config.engine != "auto":
        _set_engine(module, config.engine)

    with blaming(config.backbone, code.file), torch.no_grad():
        backbone = _per_pixel_backbone(module, in_type, out_type) if per_pixel else Backbone(module, out_type)
        output = _probing_copy(backbone.module)(torch.zeros(1, in_type.channels, side, side))
    if not isinstance(output, Tensor) or output.dim() not in (2, 4) or output.shape[1] != out_type.channels:
        actual = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"The out_type of {config.backbone} is {out_type}, so it must return a tensor shaped "
            f"(batch, {out_type.channels}, height, width), not {actual}."
        )
    return Backbone(_AsMap(module, out_type), out_type) if output.dim() == 2 else backbone


def user_builder(code: UserCode, equivariant_type: FieldType, per_pixel: bool) -> BackboneBuilder:
    """The builder of a user's backbone.

    `equivariant_type` is its input's type under `model.group`, which a baseline needs in order to match its width.
    `per_pixel` says that the task has an answer for each pixel.
    """
    return partial(_build, code, equivariant_type, per_pixel)
