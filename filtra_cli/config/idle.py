"""Settings that another setting overrides."""

from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings


def _overridden(config: Config) -> dict[str, str]:
    """For each cause that holds, the keys that it leaves without effect. A bare key is in `model`."""
    model, pretrained, unet = config.model, bool(config.model.pretrained), config.model.backbone == "unet"
    pools = "pool_after pool_size unpadded reduce_to least_side"
    causes = [
        ("model.antialias", model.antialias, "interpolation global_pool unpadded pool_size"),
        (
            "model.antialias with model.between_angles",
            model.antialias and model.between_angles and int(model.group[1:]) >= (model.kernel_size + 1) // 2 + 3,
            "group_pool",
        ),
        (
            "model.pretrained",
            pretrained,
            f"basis interpolation bandwidth hidden widen_to group_pool batch_norm scalars {pools}",
        ),
        ("model.pretrained", pretrained and not unet, "channels width kernel_size depth"),
        (f"model.backbone={model.backbone}", model.backbone != "convnet", pools),
        ("model.backbone=unet", unet, "augment.sharp"),
        (f"model.conv={model.conv}", model.conv != "filtra", "basis interpolation"),
    ]
    idle = {key: cause for cause, holds, keys in causes if holds for key in keys.split()}
    return {key if "." in key else f"model.{key}": cause for key, cause in idle.items()}


def idle_warnings(config: Config, given: Settings) -> list[str]:
    """For those of the user's own settings that will do nothing."""
    return [
        f"{key} has no effect, since {cause} overrides it."
        for key, cause in _overridden(config).items()
        if given.get(key)
    ]
