"""Backbones that lift a pretrained plain network. Their heads must be linear, since they train on one copy."""

from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.models.encoder import Encoder, pad_to_stride
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone, PixelGrid
from filtra_cli.models.weights import load_weights
from filtra_cli.nn import FieldDropout, FieldSequential, FieldType, Lift

_RESAMPLING_RADIUS = 3  # In strides: a bound for how far the decoder's upsampling sees.


def _conv_norm_relu(in_channels: int, out_channels: int, kernel_size: int) -> nn.Module:
    conv = nn.Conv2d(in_channels, out_channels, kernel_size, padding=kernel_size // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(out_channels), nn.ReLU(inplace=True))


class _PlainUNet(nn.Module):
    """An ordinary decoder on the encoder's stages. Level n has stride 2ⁿ, and its width from `model.channels`.

    Each level adds the encoder's stage of its stride, if there is one, to the level below. Level 0 adds the image.
    """

    def __init__(self, config: ModelConfig, encoder: Encoder) -> None:
        super().__init__()
        self.encoder = encoder
        levels = encoder.stride.bit_length()
        widths = [max(1, round(channels * config.width)) for channels in config.channels[:levels]]
        self.out_channels = widths[0]

        self.skips = nn.ModuleDict()
        for stride, channels in ({1: encoder.channels} | encoder.widths).items():
            level = stride.bit_length() - 1
            self.skips[str(stride)] = _conv_norm_relu(channels, widths[level], 1)
        self.narrow = nn.ModuleList(nn.Conv2d(below, above, 1, bias=False) for above, below in pairwise(widths))
        self.merge = nn.ModuleList(_conv_norm_relu(width, width, config.kernel_size) for width in widths[:-1])

    def forward(self, images: Tensor) -> Tensor:
        padded = pad_to_stride(images, self.encoder.stride)
        stages = {1: padded} | self.encoder.stages(padded)
        skips = {stride: self.skips[str(stride)](stage) for stride, stage in stages.items()}
        x = skips[self.encoder.stride]
        for level in reversed(range(len(self.merge))):
            x = F.interpolate(self.narrow[level](x), scale_factor=2.0, mode="bilinear")
            if 2**level in skips:
                x = x + skips[2**level]
            x = self.merge[level](x)
        return x[:, :, : images.shape[2], : images.shape[3]]


def pretrained_unet(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    """The rotated and flipped copies of a plain U-Net whose encoder is pretrained."""
    config = factory.config
    lowest_stride = 2 ** (len(config.channels) - 1)
    encoder = Encoder(str(config.pretrained), in_type.channels, lowest_stride, config.pretrained_norm)
    if not encoder.exact_strides:
        raise InputError(
            f"A U-Net needs strides of 2, 4, 8 or 16, which the patches of {config.pretrained} are not. Choose another."
        )
    plain = _PlainUNet(config, encoder)
    lift = Lift(plain, in_type, plain.out_channels, one_copy=True)
    decoder_radius = (config.kernel_size // 2 + _RESAMPLING_RADIUS) * encoder.stride
    is_transformer = hasattr(encoder.model, "patch_embed")  # It lays out its patches anew for each size.
    grid = PixelGrid(encoder.stride, encoder.receptive_radius() + decoder_radius, free_size=not is_transformer)
    return Backbone(lift, lift.out_type, grid)


def pretrained_encoder(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    """The rotated and flipped copies of a pretrained network's first stages."""
    config = factory.config
    encoder = Encoder(str(config.pretrained), in_type.channels, config.pretrained_stride, config.pretrained_norm)
    lift = Lift(encoder, in_type, encoder.widths[encoder.stride], one_copy=True)
    return Backbone(FieldSequential(lift, FieldDropout(lift.out_type, config.dropout)), lift.out_type)


def load_pretrained(network: nn.Module, config: ModelConfig) -> None:
    """Give a new network's encoder, if it has one, the weights to start from."""
    for layer in network.modules():
        if isinstance(layer, Encoder):
            load_weights(layer.model, str(config.pretrained), config.weights)
