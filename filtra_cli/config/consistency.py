"""Checks that the settings of a config fit each other. Each value has been checked by itself already."""

from filtra_cli.config.schema import Config, DataConfig, ModelConfig
from filtra_cli.config.user_code import is_user_code
from filtra_cli.errors import InputError

_WIDE_RESNET_STAGES = 3
_MAX_UNET_LEVELS = 7


def check_consistency(config: Config) -> None:
    """Raise an `InputError` for the first combination of settings that cannot work."""
    _check_data(config.data)
    _check_architecture(config.model)
    _check_pretrained(config.model)


def rotations_of(model: ModelConfig) -> int:
    """The N of the group cN or dN."""
    return int(model.group[1:])


def _check_data(data: DataConfig) -> None:
    if data.period not in (180, 360):
        raise InputError(f"data.period is 360 for a heading or 180 for an axis, not {data.period}.")
    if data.period != 360 and not data.angle_column:
        raise InputError("--period describes the angles in a table. Name their column with --angle-column.")
    if data.unlabelled and data.name != "images":
        raise InputError(f"--unlabelled goes with your own images in --data, and not with {data.name}.")
    if data.more_labels and not data.unlabelled:
        raise InputError("--more-labels labels some of the unlabelled images. Say where those are with --unlabelled.")


def _check_architecture(model: ModelConfig) -> None:
    if not model.channels:
        raise InputError("model.channels needs at least one value.")
    if model.backbone == "wide_resnet":
        has_whole_blocks = (model.depth - 4) % 6 == 0
        if not has_whole_blocks or len(model.channels) != _WIDE_RESNET_STAGES:
            raise InputError("A wide_resnet needs a model.depth of 6n + 4, such as 16 or 28, and three model.channels.")
    if model.backbone != "convnet" and model.kernel_size % 2 == 0:
        raise InputError(f"A {model.backbone} needs an odd model.kernel_size, so that its shortcuts fit.")
    unet_levels = len(model.channels) if model.backbone == "unet" else 0
    if unet_levels > _MAX_UNET_LEVELS:
        raise InputError("A unet has at most seven levels, one for each of model.channels.")
    if len(model.scalars) > unet_levels and not is_user_code(model.backbone):
        raise InputError("model.scalars has a number for each of a unet's first levels, and no more.")


def _check_pretrained(model: ModelConfig) -> None:
    if model.weights and not model.pretrained:
        raise InputError("model.weights is for a timm model. Name it in model.pretrained; for a run's, use --init.")
    if model.pretrained and model.antialias:
        raise InputError("model.antialias cannot smooth a pretrained network's own layers. Drop one of the two.")
    only_quarter_turns = rotations_of(model) in (1, 2, 4)
    if model.pretrained and not only_quarter_turns:
        raise InputError(
            f"A pretrained network is exact only for quarter turns and flips, and model.group={model.group} has "
            "other angles. Use d4, or c4 where a flipped image has another label."
        )
