"""What a network needs to know about its images, and those facts for the public data sets."""

import string
from dataclasses import dataclass
from typing import Any

from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError

IGNORED = 255  # the class number of pixels that count for nothing


@dataclass(frozen=True)
class Scaling:
    """How a file's numbers reach [0, 1]: each channel's `low` and `high` map to its ends, and `fill` is for gaps.

    Under the rule `numbers`, that is all. Under `images`, an 8-bit, 16-bit or 0-to-1 image that cannot be in
    these units is first converted by its type's range. Under `type`, every such image is.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    fill: tuple[float, ...]
    rule: str = "numbers"

    @property
    def shared(self) -> tuple[float, float] | None:
        """The span of all channels, if they have but one."""
        return (self.low[0], self.high[0]) if len({*self.low}) == len({*self.high}) == 1 else None


def eight_bit(channels: int, rule: str = "pictures") -> Scaling:
    return Scaling((0.0,) * channels, (255.0,) * channels, (0.0,) * channels, rule)


@dataclass(frozen=True)
class MaskCoding:
    """How masks stand for classes. A mask's pixels are read in a `space`: as `index`, `grey` or 0xRRGGBB `colour`.

    Under the rule `exact`, `values` has each class's own, and under `nearest` a pixel has the class whose value is
    nearest. Otherwise there are two classes, written as `values`, and the second is all that is `bright`, or under
    `nonzero` all but the first value. `colours`, if any, are those to write the classes in.
    """

    space: str
    rule: str
    values: tuple[int, ...]
    ignored: tuple[int, ...] = ()
    colours: tuple[int, ...] = ()


@dataclass(frozen=True)
class ObjectRules:
    """What follows from the sizes of the training objects.

    The network works on the image made `shrink` times smaller, with so many `more_levels` than its config has.
    Objects of fewer pixels than `least_area` are dropped, and so are those below `least_probability`.
    """

    shrink: int = 1
    more_levels: int = 0
    least_area: int = 1
    least_probability: float = 0.0


@dataclass(frozen=True)
class ReadingRules:
    """How a run reads image files. New runs have the defaults; `runs/migrate.py` sets the others.

    Attributes:
        pixels_only: Pass over what a file declares beside its pixels, such as GDAL's mask, scale and offset.
        first_frame_only: Answer for the first frame of a stack, and not for each.
        scale_by_file_type: Scale each file by the range of its own number type, as `data/pixels/by_type.py` does.
    """

    pixels_only: bool = False
    first_frame_only: bool = False
    scale_by_file_type: bool = False


@dataclass(frozen=True)
class DataSpec:
    """Images, or a segmenter's crops, are square. `target` is the mean and spread of a regressor's labels.

    `thresholds` are the probabilities from which each class counts as present. With `isotropic`, an oblong image is
    scaled by exactly the same factor along both axes. `value_range` is the span of numbers that maps to [0, 1], if
    all channels share one.
    """

    channels: int
    size: int
    classes: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    value_range: tuple[float, float] | None = None
    scaling: Scaling | None = None
    masks: MaskCoding | None = None
    target: tuple[float, float] = (0.0, 1.0)
    thresholds: tuple[float, ...] = ()
    isotropic: bool = False
    reading: ReadingRules = ReadingRules()
    objects: ObjectRules = ObjectRules()

    @staticmethod
    def from_tree(tree: dict[str, Any]) -> "DataSpec":
        parts: dict[str, Any] = {
            "scaling": Scaling,
            "masks": MaskCoding,
            "objects": ObjectRules,
            "reading": ReadingRules,
        }
        return DataSpec(**tree | {name: kind(**tree[name]) for name, kind in parts.items() if tree.get(name)})


def _glyphs(classes: str | list[str], std: float) -> DataSpec:
    # With no mean taken off, the black background equals the zero padding, and the frame stays invisible.
    return DataSpec(1, 28, tuple(classes), (0.0,), (std,), None, eight_bit(1))


_FASHION = _glyphs("T-shirt/top,Trouser,Pullover,Dress,Coat,Sandal,Shirt,Sneaker,Bag,Ankle boot".split(","), 0.45)
_CIFAR_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

PUBLIC = {
    "mnist": _glyphs(string.digits, 0.33),
    "rotmnist": _glyphs(string.digits, 0.33),
    "kmnist": _glyphs(["o", "ki", "su", "tsu", "na", "ha", "ma", "ya", "re", "wo"], 0.4),
    "fmnist": _FASHION,
    "fmnist-sample": _FASHION,
    "emnist": _glyphs(string.digits + string.ascii_uppercase + "abdefghnqrt", 0.38),
    "cifar10": DataSpec(3, 32, _CIFAR_CLASSES, (0.491, 0.482, 0.447), (0.247, 0.243, 0.262), None, eight_bit(3)),
}

# The official numbers of training and test images.
SIZES = dict.fromkeys(("mnist", "kmnist", "fmnist"), (60_000, 10_000)) | {
    "emnist": (112_800, 18_800),
    "cifar10": (50_000, 10_000),
    "rotmnist": (12_000, 50_000),
}


def default_spec(config: Config) -> DataSpec:
    """The spec of a public data set, or a stand-in with ten classes for images that have not been seen yet."""
    data = config.data
    if data.name not in PUBLIC:
        channels = data.channels or len(data.bands) or 3
        moments = (0.5,) * channels, (0.25,) * channels
        # A network that suits its pools to the data stands in without its strides, and so takes small images too.
        side = min(data.max_size, (config.model.least_side and config.model.reduce_to) or data.max_size)
        return DataSpec(channels, data.size or side, tuple(string.digits), *moments, None, eight_bit(channels))
    spec = PUBLIC[data.name]
    if data.size not in (None, spec.size) or data.channels not in (None, spec.channels):
        raise InputError(
            f"{data.name} has {spec.channels}-channel images of size {spec.size}; data.size and data.channels "
            "apply to your own images."
        )
    if data.labels or data.bands or data.plane or data.centre_crop:
        raise InputError(
            f"--labels, --bands, --plane and data.centre_crop apply to your own images, not to {data.name}."
        )
    return spec
