"""The list of our own backbones, and the settings that a backbone cannot have."""

from filtra_cli.config.schema import ModelConfig
from filtra_cli.config.user_code import is_user_code
from filtra_cli.errors import InputError
from filtra_cli.models.convnet import convnet
from filtra_cli.models.pretrained import pretrained_encoder, pretrained_unet
from filtra_cli.models.resnet import BLOCKS_BY_DEPTH, resnet
from filtra_cli.models.spec import BackboneBuilder
from filtra_cli.models.unet import unet
from filtra_cli.models.wide_resnet import wide_resnet

BACKBONES: dict[str, BackboneBuilder] = {"convnet": convnet, "wide_resnet": wide_resnet, "resnet": resnet, "unet": unet}


def builder_of(config: ModelConfig) -> BackboneBuilder:
    """The builder that `model.backbone` names. `model.pretrained` replaces it, or only the encoder of a U-Net."""
    if config.pretrained is None:
        return BACKBONES[config.backbone]
    if config.backbone == "unet":
        return pretrained_unet
    return pretrained_encoder


def check_backbone(config: ModelConfig) -> None:
    """Raise an `InputError` for a setting that the backbone would not obey."""
    backbone = config.backbone
    is_users = is_user_code(backbone)
    if config.options and not is_users:
        raise InputError(f"model.options are for a backbone of your own, and {backbone} takes none.")
    if is_users and config.conv == "r2conv":
        raise InputError(f'model.conv=r2conv cannot change the layers of {backbone}. Give them basis="harmonic".')
    if is_users or backbone == "resnet":
        if config.pretrained:
            raise InputError(f"model.pretrained would replace {backbone}. Drop one of the two.")
        if config.antialias:
            raise InputError(f"model.antialias cannot smooth the layers of {backbone}. Drop one of the two.")
    if backbone == "resnet" and config.depth not in BLOCKS_BY_DEPTH:
        raise InputError(f"A resnet needs a model.depth of 18, 34 or 50, not {config.depth}.")
