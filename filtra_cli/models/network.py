"""A whole network: preprocessing, backbone and head."""

from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError
from filtra_cli.models.backbones import BACKBONES
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.preprocess import Preprocess
from filtra_cli.models.pretrained import LiftedUNet, pretrained
from filtra_cli.models.unet import UNet, shrinking
from filtra_cli.nn import FieldBlur2d, FieldPool2d, FieldType, FieldUpsample2d, Group, SteerableConv2d
from filtra_cli.nn.centring import leftover

AnyUNet = UNet | LiftedUNet


class Purpose(Protocol):
    """What a network needs to know of its task."""

    @property
    def masked(self) -> bool: ...

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module: ...

    def out_type(self, group: Group) -> FieldType: ...


class Network(nn.Module):
    """Maps images in [0, 1], shaped (batch, channels, height, width), to what its task asks for.

    `in_type` and `out_type` state the symmetry that the task has, which a vanilla network does not obey.
    """

    def __init__(self, config: Config, spec: DataSpec, task: Purpose) -> None:
        super().__init__()
        self.config, self.spec = config, spec
        self.factor, levels = spec.objects.shrink, config.model.channels
        make = LayerFactory(replace(config.model, channels=levels + levels[-1:] * spec.objects.more_levels))
        group = Group.parse(config.model.group)
        image = FieldType.trivial(make.group, spec.channels)
        as_given = replace(spec, mean=(0.0,) * spec.channels, std=(1.0,) * spec.channels)
        pixels = as_given if config.model.start == "authors" else spec
        self.preprocess = Preprocess(image, pixels, task.masked, config.model.standardise)
        backbone = BACKBONES[config.model.backbone] if config.model.pretrained is None else pretrained
        self.backbone, features = backbone(make, self.preprocess.out_type, spec.size)
        self.in_type = FieldType.trivial(group, spec.channels)
        self.head, self.out_type = task.head(make, features), task.out_type(group)
        if self.factor > 1:
            self.shrink = shrinking(self.preprocess.out_type, self.factor, self.stride)
            self.enlarge = FieldUpsample2d(task.out_type(make.group), self.factor)
        self.require_size(spec.size)

    @property
    def stride(self) -> int:
        """A U-Net's, in the image's own pixels."""
        assert isinstance(self.backbone, AnyUNet)
        return self.backbone.stride * self.factor

    @property
    def receptive_radius(self) -> int:
        assert isinstance(self.backbone, AnyUNet)
        return (self.backbone.receptive_radius + 2 * (self.factor > 1)) * self.factor

    @property
    def device(self) -> torch.device:
        return self.preprocess.mean.device

    def require_size(self, side: int) -> None:
        """Refuse an image side that some window would not fit, without running the network."""
        if isinstance(self.backbone, UNet) or self.config.model.pretrained:  # these pad what they are given
            return
        length = side
        for name, layer in self.backbone.named_modules():
            if isinstance(layer, nn.Conv2d):
                window, stride, padding = layer.kernel_size[0], layer.stride[0], int(layer.padding[0])
            elif isinstance(layer, SteerableConv2d | FieldPool2d | FieldBlur2d):
                window, stride, padding = layer.kernel_size, layer.stride, layer.padding
            else:
                continue
            try:
                leftover(length, window, stride, padding)
            except InputError:
                raise InputError(
                    f"An image of {side} pixels a side is too small for this network: only {length} are left at "
                    f"{name}, whose window is {window}. Raise data.size, or shorten model.pool_after."
                ) from None
            if not name.endswith("shortcut"):
                length = (length + 2 * padding - window) // stride + 1

    def forward(self, images: Tensor, moments: Tensor | None = None) -> Tensor:
        """`moments` are for crops and tiles; see `Preprocess`."""
        x = self.preprocess(images, moments)
        if self.factor == 1:
            return self.head(self.backbone(x))
        return self.enlarge(self.head(self.backbone(self.shrink(x))), images.shape[2:])


def count_weights(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())


def convolutions(module: nn.Module) -> dict[str, SteerableConv2d | nn.Conv2d]:
    """A module's convolutions by name, in order."""
    return {name: layer for name, layer in module.named_modules() if isinstance(layer, SteerableConv2d | nn.Conv2d)}
