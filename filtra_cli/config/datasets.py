"""What a network needs to know about its images, and those facts for the public data sets."""

import string
from dataclasses import dataclass

from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError


@dataclass(frozen=True)
class DataSpec:
    """Images are square. `value_range` is the span of an array file's numbers that maps to [0, 1]."""

    channels: int
    size: int
    classes: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    value_range: tuple[float, float] | None = None


def _glyphs(classes: str | list[str], std: float) -> DataSpec:
    # With no mean taken off, the black background equals the zero padding, and the frame stays invisible.
    return DataSpec(1, 28, tuple(classes), (0.0,), (std,))


_FASHION = _glyphs("T-shirt/top,Trouser,Pullover,Dress,Coat,Sandal,Shirt,Sneaker,Bag,Ankle boot".split(","), 0.45)
_CIFAR_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

PUBLIC = {
    "mnist": _glyphs(string.digits, 0.33),
    "kmnist": _glyphs(["o", "ki", "su", "tsu", "na", "ha", "ma", "ya", "re", "wo"], 0.4),
    "fmnist": _FASHION,
    "fmnist-sample": _FASHION,
    "emnist": _glyphs(string.digits + string.ascii_uppercase + "abdefghnqrt", 0.38),
    "cifar10": DataSpec(3, 32, _CIFAR_CLASSES, (0.491, 0.482, 0.447), (0.247, 0.243, 0.262)),
}

# The official numbers of training and test images.
SIZES = dict.fromkeys(("mnist", "kmnist", "fmnist"), (60_000, 10_000)) | {
    "emnist": (112_800, 18_800),
    "cifar10": (50_000, 10_000),
}


def default_spec(config: Config) -> DataSpec:
    """The spec of a public data set, or a stand-in with ten classes for images that have not been seen yet."""
    data = config.data
    if data.name not in PUBLIC:
        channels = data.channels or 3
        return DataSpec(
            channels, data.size or data.max_size, tuple(string.digits), (0.5,) * channels, (0.25,) * channels
        )
    spec = PUBLIC[data.name]
    if data.size not in (None, spec.size) or data.channels not in (None, spec.channels):
        raise InputError(
            f"{data.name} has {spec.channels}-channel images of size {spec.size}; data.size and data.channels "
            "apply to your own images."
        )
    return spec
