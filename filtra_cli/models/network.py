"""A whole network: preprocessing, backbone and head."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config, ModelConfig
from filtra_cli.config.user_code import is_user_code
from filtra_cli.errors import InputError
from filtra_cli.models.backbones import builder_of
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.input_types import input_type
from filtra_cli.models.preprocess import Preprocess
from filtra_cli.models.spec import PixelGrid
from filtra_cli.models.unet import shrinking
from filtra_cli.models.user_backbone import user_builder
from filtra_cli.models.user_code import StoredCode, import_backbone
from filtra_cli.nn import FieldBlur2d, FieldPool2d, FieldType, FieldUpsample2d, Group, SteerableConv2d
from filtra_cli.nn.centring import leftover
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.symmetry.representations import Regular

_RESIZING_RADIUS = 2  # In the backbone's pixels: a bound for how far the shrinking and the enlarging see.


class NetworkTask(Protocol):
    """What a network needs to know of its task."""

    @property
    def masked(self) -> bool:
        """Whether the network sees only the image's inscribed disk."""

    @property
    def per_pixel(self) -> bool:
        """Whether it has an answer for each pixel."""

    def head(self, factory: LayerFactory, source: FieldType, /) -> nn.Module:
        """The layers after the backbone."""

    def out_type(self, group: Group, /) -> FieldType:
        """How the output transforms with the image."""


def _with_extra_levels(model: ModelConfig, count: int) -> ModelConfig:
    """Repeat the last of `channels`, which gives a U-Net that many more levels for large objects."""
    return replace(model, channels=model.channels + model.channels[-1:] * count)


def _unnormalised(spec: DataSpec) -> DataSpec:
    """The spec under which pixels stay in [0, 1]."""
    return replace(spec, mean=(0.0,) * spec.channels, std=(1.0,) * spec.channels)


def _require_features_for(out_type: FieldType, features: FieldType, backbone: str) -> None:
    """Refuse features from which a head of 1x1 convolutions could only give zero for a part of the output."""
    available = {block.representation for block in features.blocks}
    needed = {block.representation for block in out_type.blocks if not block.representation.permutes}
    if Regular(features.group) not in available and not needed <= available:
        raise InputError(
            f"This task's answer rotates with the image, and cannot be read from the out_type of {backbone}, "
            f"{features}. End the network with regular fields."
        )


def _window_of(layer: nn.Module) -> tuple[int, int, int] | None:
    """The kernel size, stride and padding of a layer that slides a window over its input."""
    if isinstance(layer, nn.Conv2d):
        return layer.kernel_size[0], layer.stride[0], int(layer.padding[0])
    if isinstance(layer, SteerableConv2d | FieldPool2d | FieldBlur2d):
        return layer.kernel_size, layer.stride, layer.padding
    return None


class Network(nn.Module):
    """Maps images in [0, 1], shaped (batch, channels, height, width), to what its task asks for.

    `in_type` and `out_type` state the symmetry that the task has, which a vanilla network does not obey.
    `feature_type` is that of the backbone's output. If `factor` is over 1, the backbone and the head work on an
    image that is so many times smaller, and their output is enlarged again.

    `inputs` says which channels rotate. Their zero is at one half, so `in_type` holds only under `taking_fields`.
    If the backbone is a user's file, `source` has its bytes, and `stored_code` is that file as a trained run knows it.
    """

    def __init__(
        self, config: Config, spec: DataSpec, task: NetworkTask, stored_code: StoredCode | None = None
    ) -> None:
        super().__init__()
        self.config = config
        self.spec = spec
        self.factor = spec.objects.shrink
        model = _with_extra_levels(config.model, spec.objects.more_levels)
        factory = LayerFactory(model)
        group = Group.parse(model.group)
        self.inputs = InputFields(config.data.inputs, spec.channels, config.data.y_axis)
        self.in_type = input_type(self.inputs, group)
        self.out_type = task.out_type(group)

        statistics = _unnormalised(spec) if model.start == "authors" else spec
        standardise = model.standardise_for(len(spec.classes))
        self.preprocess = Preprocess(self.inputs, factory.group, statistics, task.masked, standardise)

        self.source = None
        if is_user_code(model.backbone):
            code = import_backbone(model.backbone, stored_code)
            self.source = code.source
            build = user_builder(code, self.preprocess.out_type_under(group), task.per_pixel)
        else:
            build = builder_of(model)
        backbone = build(factory, self.preprocess.out_type, spec.size)
        _require_features_for(task.out_type(factory.group), backbone.out_type, model.backbone)
        self.backbone = backbone.module
        self.feature_type = backbone.out_type
        self._grid = backbone.grid
        self._sequential = backbone.sequential
        self.head = task.head(factory, backbone.out_type)
        if self.factor > 1:
            self.shrink = shrinking(self.preprocess.out_type, self.factor, self.stride)
            self.enlarge = FieldUpsample2d(task.out_type(factory.group), self.factor)
        self.require_size(spec.size)

    @property
    def per_pixel(self) -> bool:
        """Whether the backbone keeps the image's size. Only then are the next three properties defined."""
        return self._grid is not None

    @property
    def stride(self) -> int:
        """The output moves exactly with the image when that is shifted by a multiple of this many pixels."""
        return self._pixel_grid().stride * self.factor

    @property
    def receptive_radius(self) -> int:
        """An output pixel depends on the image within this many pixels of it."""
        radius = self._pixel_grid().receptive_radius
        if self.factor > 1:
            radius += _RESIZING_RADIUS
        return radius * self.factor

    @property
    def free_size(self) -> bool:
        """Whether one exported graph serves every image size that the stride divides."""
        return self._pixel_grid().free_size

    def _pixel_grid(self) -> PixelGrid:
        if self._grid is None:  # Of this type, so that `hasattr` works, which tracing calls on every name.
            raise AttributeError("Only a network with an answer for each pixel has a pixel grid.")
        return self._grid

    @property
    def device(self) -> torch.device:
        return self.preprocess.mean.device

    @contextmanager
    def taking_fields(self) -> Iterator[None]:
        """Meanwhile, the input is a batch of type `in_type`, whose vectors are about zero and have y pointing up."""
        with self.register_forward_pre_hook(_fields_to_images):
            yield

    def require_size(self, side: int) -> None:
        """Refuse an image side that some window of a sequential backbone would not fit, without running it."""
        if not self._sequential:
            return
        length = side
        for name, layer in self.backbone.named_modules():
            window = _window_of(layer)
            if window is None:
                continue
            kernel_size, stride, padding = window
            try:
                leftover(length, kernel_size, stride, padding)
            except InputError:
                raise InputError(
                    f"An image of {side} pixels a side is too small for this network: only {length} are left at "
                    f"{name}, whose window is {kernel_size}. Raise data.size, or shorten model.pool_after."
                ) from None
            if not name.endswith("shortcut"):
                length = (length + 2 * padding - kernel_size) // stride + 1

    def forward(self, images: Tensor, moments: Tensor | None = None) -> Tensor:
        """For crops or tiles, `moments` has the whole images' means and variances, shaped (batch, 2, channel)."""
        x = self.preprocess(images, moments)
        if self.factor == 1:
            return self.head(self.backbone(x))
        small_output = self.head(self.backbone(self.shrink(x)))
        return self.enlarge(small_output, images.shape[2:])


def _fields_to_images(network: Network, arguments: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    fields, *others = arguments
    return network.preprocess.images_of(fields), *others


def count_weights(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())


def convolutions(module: nn.Module) -> dict[str, SteerableConv2d | nn.Conv2d]:
    """A module's convolutions by name, in order."""
    return {name: layer for name, layer in module.named_modules() if isinstance(layer, SteerableConv2d | nn.Conv2d)}
