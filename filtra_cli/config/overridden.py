"""Warnings for settings that have no effect, because another setting overrides them."""

from collections.abc import Iterator

from filtra_cli.config.consistency import rotations_of
from filtra_cli.config.schema import Config, ModelConfig
from filtra_cli.config.user_code import is_user_code
from filtra_cli.config.values import Settings


def _model_keys(*names: str) -> list[str]:
    return [f"model.{name}" for name in names]


_CONVNET_KEYS = _model_keys("pool_after", "pool_size", "unpadded", "reduce_to", "least_side")


def _keeps_frequency_one(model: ModelConfig) -> bool:
    """Whether the group has enough rotations to hold frequency 1 without aliasing, as `models/factory.py` counts."""
    filter_frequency = (model.kernel_size + 1) // 2
    highest_frequency = (rotations_of(model) - 1 - filter_frequency) // 2
    return highest_frequency >= 1


def _overrides(model: ModelConfig) -> Iterator[tuple[str, list[str]]]:
    """Each setting that overrides others in this model, with the keys that it overrides."""
    if model.antialias:
        yield "model.antialias", _model_keys("interpolation", "global_pool", "unpadded", "pool_size")
        if model.between_angles and _keeps_frequency_one(model):
            yield "model.antialias with model.between_angles", _model_keys("group_pool")
    if model.pretrained:
        yield "model.pretrained", _model_keys("basis", "interpolation", "bandwidth", "hidden", "widen_to")
        yield "model.pretrained", _model_keys("group_pool", "batch_norm", "scalars") + _CONVNET_KEYS
        if model.backbone != "unet":
            yield "model.pretrained", _model_keys("channels", "width", "kernel_size", "depth")
    if model.backbone != "convnet":
        yield f"model.backbone={model.backbone}", _CONVNET_KEYS
    if model.backbone == "unet":
        yield "model.backbone=unet", ["augment.sharp"]
    if model.backbone == "resnet":
        yield "model.backbone=resnet", _model_keys("channels")
    if is_user_code(model.backbone):
        yield "a backbone of your own", _model_keys("channels", "width", "kernel_size", "depth", "dropout")
        yield "a backbone of your own", _model_keys("interpolation", "basis", "bandwidth", "scalars")
    if model.conv != "filtra":
        yield f"model.conv={model.conv}", _model_keys("basis", "interpolation")


def overridden_keys(config: Config) -> dict[str, str]:
    """For each key that has no effect in this config, the setting that overrides it."""
    causes: dict[str, str] = {}
    for cause, keys in _overrides(config.model):
        causes |= dict.fromkeys(keys, cause)
    return causes


def override_warnings(config: Config, user_settings: Settings) -> list[str]:
    """One warning for each setting that the user switched on and that will do nothing."""
    causes = overridden_keys(config)
    return [
        f"{key} has no effect, since {cause} overrides it." for key, cause in causes.items() if user_settings.get(key)
    ]
