"""Backbones that lift a pretrained plain network. Their heads must be linear, as they train on one copy."""

from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.models.encoder import Encoder, padded
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.weights import load_weights
from filtra_cli.nn import FieldDropout, FieldSequential, FieldType, Lift


def _block(source: int, target: int, size: int) -> nn.Module:
    conv = nn.Conv2d(source, target, size, padding=size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(target), nn.ReLU(inplace=True))


class _PlainUNet(nn.Module):
    """A level for each of `model.channels`. It adds the stage of its stride, or the image, to the level below."""

    def __init__(self, config: ModelConfig, encoder: Encoder) -> None:
        super().__init__()
        self.encoder, size = encoder, config.kernel_size
        widths = [max(1, round(n * config.width)) for n in config.channels[: encoder.stride.bit_length()]]
        self.width, given = widths[0], {1: encoder.channels} | encoder.widths
        self.skips = nn.ModuleDict(
            {str(step): _block(count, widths[step.bit_length() - 1], 1) for step, count in given.items()}
        )
        self.narrow = nn.ModuleList(nn.Conv2d(below, level, 1, bias=False) for level, below in pairwise(widths))
        self.merge = nn.ModuleList(_block(level, level, size) for level in widths[:-1])

    def forward(self, images: Tensor) -> Tensor:
        x = padded(images, self.encoder.stride)
        stages = {1: x} | self.encoder.stages(x)
        skips = {step: self.skips[str(step)](stage) for step, stage in stages.items()}
        x = skips[self.encoder.stride]
        for level in reversed(range(len(self.merge))):
            x = F.interpolate(self.narrow[level](x), scale_factor=2.0, mode="bilinear")
            x = self.merge[level](x + skips[2**level] if 2**level in skips else x)
        return x[:, :, : images.shape[2], : images.shape[3]]


class LiftedUNet(Lift):
    """The copies of a plain U-Net whose encoder is pretrained. `stride` and `receptive_radius` are as for `UNet`.

    A transformer lays out its patches for each size, so its export has no `free_size`.
    """

    def __init__(self, config: ModelConfig, source: FieldType, name: str) -> None:
        encoder = Encoder(name, source.channels, 2 ** (len(config.channels) - 1), config.pretrained_norm)
        if not encoder.on_grid:
            raise InputError(
                f"A U-Net needs strides of 2, 4, 8 or 16, which the patches of {name} are not. Choose another."
            )
        plain = _PlainUNet(config, encoder)
        super().__init__(plain, source, plain.width, one_copy=True)
        self.stride, self.free_size = encoder.stride, not hasattr(encoder.model, "patch_embed")
        self.receptive_radius = encoder.receptive_radius() + (config.kernel_size // 2 + 3) * self.stride


def pretrained(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    config = make.config
    assert config.pretrained is not None
    if config.backbone == "unet":
        unet = LiftedUNet(config, source, config.pretrained)
        return unet, unet.out_type
    encoder = Encoder(config.pretrained, source.channels, config.pretrained_stride, config.pretrained_norm)
    lift = Lift(encoder, source, encoder.widths[encoder.stride], one_copy=True)
    return FieldSequential(lift, FieldDropout(lift.out_type, config.dropout)), lift.out_type


def load_pretrained(network: nn.Module, config: ModelConfig) -> None:
    """Give a new network's encoder, if it has one, the weights to start from."""
    for layer in network.modules():
        if isinstance(layer, Encoder):
            load_weights(layer.model, str(config.pretrained), config.weights)
