"""The list of backbones."""

from filtra_cli.config.schema import ModelConfig
from filtra_cli.models.convnet import convnet
from filtra_cli.models.pretrained import pretrained_encoder, pretrained_unet
from filtra_cli.models.spec import BackboneBuilder
from filtra_cli.models.unet import unet
from filtra_cli.models.wide_resnet import wide_resnet

BACKBONES: dict[str, BackboneBuilder] = {"convnet": convnet, "wide_resnet": wide_resnet, "unet": unet}


def builder_of(config: ModelConfig) -> BackboneBuilder:
    """The builder that `model.backbone` names. `model.pretrained` replaces it, or only the encoder of a U-Net."""
    if config.pretrained is None:
        return BACKBONES[config.backbone]
    if config.backbone == "unet":
        return pretrained_unet
    return pretrained_encoder
