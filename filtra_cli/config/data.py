"""The `data` section of a config: where the images and labels are, and how they are read and split."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Interval, MaxLen
from pydantic import AfterValidator

from filtra_cli import limits
from filtra_cli.config.annotations import Count, Fraction, Seed, Side, Trait

_COLOUR = r"#[0-9a-f]{6}"


def _plane(text: str) -> str:
    plane = text.strip().lower()
    if not re.fullmatch(r"[1-9][0-9]{0,8}|middle|max|mean|all", plane):
        raise ValueError("a number from 1, middle, max, mean or all")
    return plane


def _background(text: str) -> str:
    background = text.strip().lower()
    if not re.fullmatch(rf"none|[0-9]{{1,10}}|{_COLOUR}", background):
        raise ValueError("none, or a mask value such as 255 or '#ffffff'")
    return background


def _ignored_values(text: str) -> str:
    """Masks, shapes and tables each check the words for themselves."""
    return ",".join(word.strip().lower() for word in text.split(","))


# A resumed run may be told a new place for its data. A checksum holds it to the same images.
DataPath = Annotated[str | None, Trait.PATH, Trait.RESUMABLE]
Band = Annotated[int, Interval(ge=1, le=limits.MAX_IMAGE_CHANNELS)]
InputField = Literal["scalar", "pseudoscalar", "vector", "axis"]
SplitFraction = Annotated[float, Interval(ge=0, le=0.5)]


@dataclass(frozen=True)
class DataConfig:
    name: Literal["images", "mnist", "kmnist", "fmnist", "emnist", "cifar10", "fmnist-sample", "rotmnist"] = "images"
    """Your own images, or a [public data set](files.md#public-data-sets)."""
    path: DataPath = None
    """Where the data is."""
    labels: DataPath = None
    """A [table](own-data.md#labels-from-a-table), [polygons](label-formats.md), or one image's mask."""
    unlabelled: DataPath = None
    """[Unlabelled images](few-labels.md#unlabelled-images) to learn from too."""
    more_labels: DataPath = None
    """A filled-in `to-label.csv` for some of those."""
    target: str | None = None
    """The column of labels."""
    angle_column: str | None = None
    """The column of [measured angles](own-data.md#angles)."""
    period: Annotated[int, Interval(ge=180, le=360)] = 360
    """360 for headings, or 180 for axes."""
    angle_zero: Literal["up", "right"] = "up"
    """Where the angles start."""
    angle_clockwise: bool = False
    """They run clockwise on the screen."""
    angle_unit: Literal["degrees", "radians"] = "degrees"
    """Their unit."""
    separator: str | None = None
    """The delimiter of [several labels](own-data.md#several-labels) in a cell, `space` or `none`. Inferred if unset."""
    split_column: str | None = None
    """The column that says train, val or test."""
    group_column: str | None = None
    """The column of patients or scenes. Each stays in one split."""
    name_column: str | None = None
    """The column that names the images. Inferred if unset."""
    blank_labels: Literal["auto", "empty", "unlabelled"] = "auto"
    """What a blank row of labels, or an image with nothing drawn, means. `auto` stops where that is in doubt."""
    class_level: Annotated[int, Interval(ge=1, le=30)] | None = None
    """Which of nested [folders](own-data.md#folders) is the class, from 1 for the outermost. Inferred if unset."""
    numeric_classes: bool = False
    """Labels that look like [amounts](own-data.md#numbers) are classes."""
    literal: bool = False
    """Take labels as they stand: `Cat` is not `cat`, and none is doubted. Runs of earlier releases have this."""
    encoding: str | None = None
    """The table's encoding, if not UTF-8 or UTF-16."""
    bands: Annotated[tuple[Band, ...], MaxLen(limits.MAX_IMAGE_CHANNELS), Trait.SELECTS_PIXELS] = ()
    """The [bands](files.md#bands-and-stacks) to use, from 1. All if unset."""
    plane: Annotated[Annotated[str, AfterValidator(_plane)] | None, Trait.SELECTS_PIXELS] = None
    """Of a stack: a number from 1, `middle`, `max`, `mean` or `all`."""
    level: Annotated[int, Interval(ge=0, le=30), Trait.SELECTS_PIXELS] = 0
    """The [pyramid level](segmentation.md#large-images); 0 is the finest."""
    centre_crop: Annotated[Side | None, Trait.SELECTS_PIXELS] = None
    """The side of the [centre](files.md#formats) to keep."""
    dataset: Annotated[str | None, Trait.SELECTS_PIXELS] = None
    """The array in an HDF5 file or Zarr group. Inferred if unset."""
    channel_suffixes: Annotated[tuple[str, ...], Trait.SELECTS_PIXELS] = ()
    """How the names of a file for each channel end. Inferred if unset."""
    mask_names: Annotated[str | None, Trait.RESUMABLE] = None
    """Part of the masks' paths, to [choose among several kinds](segmentation.md#folders-and-names)."""
    mask_orientation: Literal["auto", "upright", "stored"] = "auto"
    """How a mask lies on a photograph that EXIF rotates."""
    background: Annotated[str, AfterValidator(_background)] | None = None
    """The background's mask value or colour, or `none`. Inferred if unset."""
    masks: Literal["auto", "classes", "instances"] = "auto"
    """What a mask's values stand for."""
    ignore: Annotated[str, AfterValidator(_ignored_values)] | None = None
    """The [mask values](segmentation.md#what-masks-may-hold), classes of shapes, or a table's numbers to ignore."""
    labelled_area: DataPath = None
    """For [polygons](label-formats.md#what-is-not-drawn): a file that outlines the labelled part."""
    drop_classes: tuple[str, ...] = ()
    """[Classes of shapes](label-formats.md#classes) to leave out, as if they were not drawn."""
    partial: bool = False
    """Only some of the objects are drawn, so what is not drawn is unknown."""
    line_width: Annotated[float, Interval(ge=0.1, le=10_000)] | None = None
    """The width in pixels of lines and points among polygons."""
    area_size: Annotated[int, Interval(ge=0, le=limits.MAX_INPUT_SIDE)] | None = None
    """The side of a scene's [areas](segmentation.md#areas), or 0 for none. Inferred if unset."""
    cut_few: bool = False
    """Cut fewer than five training images into areas, so that most of each one trains."""
    object_size: Annotated[float, Interval(ge=1, le=2000)] | None = None
    """The usual [object width](objects.md#object-size) in pixels. Inferred if unset."""
    min_probability: Annotated[Fraction | None, Trait.RESUMABLE] = None
    """Less probable objects are dropped. If unset, 0.75; or 0.65 for a run that learned from dots."""
    limit: Count | None = None
    """Keep this many images of each split."""
    train_limit: Count | None = None
    """Keep this many training images, and all the others."""
    size: Side | None = None
    """The side of the input, or of a U-Net's crops at its working resolution. Inferred if unset."""
    max_size: Side = 64
    """The largest side to infer."""
    channels: Band | None = None
    """The input's channels. Inferred if unset."""
    inputs: Annotated[tuple[InputField, ...], MaxLen(limits.MAX_IMAGE_CHANNELS)] = ()
    """What the channels are, in order. A `vector` or an `axis` takes two. All are scalars if unset."""
    y_axis: Literal["up", "down"] = "up"
    """Where a vector's second channel points on the screen."""
    val_fraction: SplitFraction | None = 0.1
    """For data with no validation split; 0 holds none out. `auto` takes [less of a small set](own-data.md#folders)."""
    test_fraction: SplitFraction | None = 0.2
    """The same for the test split."""
    split_seed: Seed = 0
    """Seeds the split, which `train.seed` does not."""
    turn_test: bool = False
    """Rotate validation and test images by fixed uniform angles, and flip half if training flips."""

    @property
    def has_groups_off(self) -> bool:
        """Whether `--group-column none` says that only copies are related."""
        return (self.group_column or "").lower() == "none"
