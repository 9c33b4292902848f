"""What a network needs to know about its images, and those facts for the public data sets."""

import string
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError

IGNORED = 255  # the class number of pixels that neither the loss nor the metrics count
_SAME_PIXEL_SIZE = 1.1  # pixel sizes within this ratio count as equal, so that a rounded calibration resamples nothing


@dataclass(frozen=True)
class Scaling:
    """How a file's numbers are mapped to [0, 1]. Each tuple has a value for each channel.

    Attributes:
        low: The number that maps to 0.
        high: The number that maps to 1.
        fill: The number that stands in for no-data pixels and for padding.
        rule: What is done first to an 8-bit, 16-bit or 0-to-1 image. Under `numbers`, nothing. Under `type`, it is
            converted to these units by the range of its type. Under `pictures`, only if it cannot be in these units.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    fill: tuple[float, ...]
    rule: str = "numbers"

    @property
    def shared(self) -> tuple[float, float] | None:
        """`(low, high)` if all channels have the same, and otherwise `None`."""
        if len(set(self.low)) == 1 and len(set(self.high)) == 1:
            return self.low[0], self.high[0]
        return None


def eight_bit(channels: int, rule: str = "pictures") -> Scaling:
    """The scaling of images whose numbers run from 0 to 255."""
    return Scaling(low=(0.0,) * channels, high=(255.0,) * channels, fill=(0.0,) * channels, rule=rule)


_EIGHT_BIT = eight_bit(1)  # its one channel broadcasts to any number


@dataclass(frozen=True)
class MaskCoding:
    """How the pixels of a mask stand for classes.

    Attributes:
        space: What a pixel is read as: a palette `index`, a `grey` level, or a 0xRRGGBB `colour`.
        rule: How its class is found. Under `exact` it has one of `values`, and under `nearest` the nearest counts.
            The other rules have two classes. Under `bright` the second is the upper half of the grey levels, and
            under `nonzero` it is all but the first value.
        values: The value of each class.
        ignored: The values of pixels that have no class.
        colours: The colours to write the classes in, if any.
    """

    space: str
    rule: str
    values: tuple[int, ...]
    ignored: tuple[int, ...] = ()
    colours: tuple[int, ...] = ()


@dataclass(frozen=True)
class ObjectRules:
    """What a run that finds objects derives from the sizes of its training objects.

    Attributes:
        shrink: The factor by which an image is downsampled for the network.
        more_levels: The levels that the U-Net has beyond those of its config.
        least_area: Objects of fewer pixels are dropped.
        least_probability: Less probable objects are dropped.
        dot_radius: The radius of the disks that stood for the objects, if they were labelled by dots; otherwise 0.
    """

    shrink: int = 1
    more_levels: int = 0
    least_area: int = 1
    least_probability: float = 0.0
    dot_radius: float = 0.0


@dataclass(frozen=True)
class ReadingRules:
    """How a run reads image files. New runs have the defaults; `runs/migrate.py` sets the others.

    Attributes:
        pixels_only: Pass over what a file declares beside its pixels, such as GDAL's mask, scale and offset.
        first_frame_only: Answer for the first frame of a stack, and not for each.
        scale_by_file_type: Scale each file by the range of its own number type, as `data/pixels/by_type.py` does.
        first_plane_of_stack: Without `data.plane`, use the first plane of a stack, and do not stop.
        trust_alpha_tag: Take a TIFF band that is tagged as alpha for alpha, even if it looks like data.
        keep_monochrome1: Do not invert a DICOM image of type MONOCHROME1.
        no_data_per_band: In 8-bit colour, one band at the no-data value is missing by itself.
        palette_alpha_as_indices: A palette TIFF with alpha gives its indices, and not its colours.
        labels_by_file_size: The fingerprint of lazily read areas covers the label files' sizes, not their contents.
        lenient_zarr: Tell an OME-Zarr's axes by name and not by type, and pass over a `data.dataset` that it lacks.
        resize_with_torch: Resize with torch and not Pillow. Only the rounding differs, but fingerprints depend on it.
    """

    pixels_only: bool = False
    first_frame_only: bool = False
    scale_by_file_type: bool = False
    first_plane_of_stack: bool = False
    trust_alpha_tag: bool = False
    keep_monochrome1: bool = False
    no_data_per_band: bool = False
    palette_alpha_as_indices: bool = False
    labels_by_file_size: bool = False
    lenient_zarr: bool = False
    resize_with_torch: bool = False


@dataclass(frozen=True)
class SeenImages:
    """What the training images were like, so that new ones can be matched to them. Older runs have the defaults.

    Attributes:
        channel_names: The name that the files declared for each channel, if any.
        pixel_sizes: The finest, the usual and the coarsest declared size of a pixel, in µm, but for rare ones.
        fields_of_view: The least and the greatest length of an image's longer side, in µm.
        low: Each channel's least value, in the units of the run's `Scaling`.
        high: Each channel's greatest value.
        least_peak: The least magnitude that every image reached, unless it was blank.
    """

    channel_names: tuple[str, ...] = ()
    pixel_sizes: tuple[float, float, float] | None = None
    fields_of_view: tuple[float, float] | None = None
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    least_peak: float = 0.0

    def scale_of(self, pixel_size: float | None) -> float:
        """How many times as large things look at this pixel size, in µm. It is 1 for a size that was trained on."""
        if pixel_size is None or self.pixel_sizes is None:
            return 1.0
        finest, usual, coarsest = self.pixel_sizes
        if finest / _SAME_PIXEL_SIZE <= pixel_size <= coarsest * _SAME_PIXEL_SIZE:
            return 1.0
        return usual / pixel_size


@dataclass(frozen=True)
class DataSpec:
    """What a network knows of its data. It is stored in every checkpoint.

    Attributes:
        channels: The channels of the input.
        size: The side of the square input, or of a U-Net's training crops.
        classes: The names of the classes.
        mean: Each channel's mean over the training images, once they are scaled to [0, 1].
        std: Each channel's standard deviation, likewise.
        value_range: The numbers that map to 0 and 1, if all channels share them.
        scaling: How a file's numbers are mapped to [0, 1].
        masks: How masks stand for the classes, if the labels are masks.
        target: The mean and standard deviation of a regressor's labels.
        thresholds: For several labels, the probability from which each class counts as present.
        isotropic: Resize an oblong image by exactly the same factor along both axes, which keeps angles.
        reading: How image files are read.
        objects: What follows from the sizes of the training objects.
        seen: What the training images were like.
        channel_suffixes: How the names of an image's files end, if it has a file for each channel.
        inputs: `data.inputs`, if any channel rotates or changes sign with the image.
    """

    channels: int
    size: int
    classes: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    value_range: tuple[float, float] | None = None
    scaling: Scaling = _EIGHT_BIT
    masks: MaskCoding | None = None
    target: tuple[float, float] = (0.0, 1.0)
    thresholds: tuple[float, ...] = ()
    isotropic: bool = False
    reading: ReadingRules = ReadingRules()
    objects: ObjectRules = ObjectRules()
    seen: SeenImages = SeenImages()
    channel_suffixes: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()

    @staticmethod
    def from_tree(tree: dict[str, Any]) -> "DataSpec":
        """The inverse of `dataclasses.asdict`."""
        nested_types = {
            "scaling": Scaling,
            "masks": MaskCoding,
            "objects": ObjectRules,
            "reading": ReadingRules,
            "seen": SeenImages,
        }
        values = dict(tree)
        for name, nested_type in nested_types.items():
            if tree.get(name):
                values[name] = nested_type(**tree[name])
        return DataSpec(**values)


def _seen_8_bit(channels: int) -> SeenImages:
    return SeenImages(low=(0.0,) * channels, high=(255.0,) * channels, least_peak=255.0)


def _mnist_like(classes: Sequence[str], std: float) -> DataSpec:
    # With no mean taken off, the black background equals the zero padding, and the frame stays invisible.
    return DataSpec(
        channels=1, size=28, classes=tuple(classes), mean=(0.0,), std=(std,), scaling=eight_bit(1), seen=_seen_8_bit(1)
    )


_FASHION_CLASSES = "T-shirt/top,Trouser,Pullover,Dress,Coat,Sandal,Shirt,Sneaker,Bag,Ankle boot".split(",")

PUBLIC = {
    "mnist": _mnist_like(string.digits, std=0.33),
    "rotmnist": _mnist_like(string.digits, std=0.33),
    "kmnist": _mnist_like(["o", "ki", "su", "tsu", "na", "ha", "ma", "ya", "re", "wo"], std=0.4),
    "fmnist": _mnist_like(_FASHION_CLASSES, std=0.45),
    "fmnist-sample": _mnist_like(_FASHION_CLASSES, std=0.45),
    "emnist": _mnist_like(string.digits + string.ascii_uppercase + "abdefghnqrt", std=0.38),
    "cifar10": DataSpec(
        channels=3,
        size=32,
        classes=("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"),
        mean=(0.491, 0.482, 0.447),
        std=(0.247, 0.243, 0.262),
        scaling=eight_bit(3),
        seen=_seen_8_bit(3),
    ),
}

# The official numbers of training and test images.
SIZES = {
    "mnist": (60_000, 10_000),
    "kmnist": (60_000, 10_000),
    "fmnist": (60_000, 10_000),
    "emnist": (112_800, 18_800),
    "cifar10": (50_000, 10_000),
    "rotmnist": (12_000, 50_000),
}


def _placeholder_spec(config: Config) -> DataSpec:
    """Ten classes of mid-grey images, for building a network before its data has been seen."""
    from filtra_cli.symmetry.inputs import count_channels  # here, so that `--help` loads no NumPy

    data = config.data
    channels = data.channels or len(data.bands) or count_channels(data.inputs) or 3
    side = data.max_size
    if config.model.least_side and config.model.reduce_to:
        # At this side the network needs none of its strided layers, and so takes small images too.
        side = min(side, config.model.reduce_to)
    return DataSpec(
        channels=channels,
        size=data.size or side,
        classes=tuple(string.digits),
        mean=(0.5,) * channels,
        std=(0.25,) * channels,
        scaling=eight_bit(channels),
    )


def default_spec(config: Config) -> DataSpec:
    """The spec of a public data set, or a placeholder for the user's own images."""
    data = config.data
    if data.name not in PUBLIC:
        return _placeholder_spec(config)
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
