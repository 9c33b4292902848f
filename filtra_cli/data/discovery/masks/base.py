"""What every reader of a folder of images and masks is given, and what it returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import final

from filtra_cli.data.discovery.manifest import Parts as Parts

USE_A_MANIFEST = "list the images and masks in a table with the columns image and mask, and pass that as --data"
NO_MASK = "an image without a mask"
NO_IMAGE = "a mask without an image"


@final
@dataclass(frozen=True)
class Folder:
    """The image files below `root`, and what the user has said of them.

    Attributes:
        mask_names: Text that the paths of the masks hold.
        objects: Whether the task tells objects apart.
        literal: Whether to stop only for what earlier releases stopped for.
        real_files: For each of `files` that stands for the files of several channels, the first of them.
    """

    root: Path
    files: list[Parts]
    mask_names: str | None = None
    objects: bool = False
    literal: bool = False
    real_files: dict[Parts, Parts] = field(default_factory=dict)

    def path(self, file: Parts) -> Path:
        return self.root.joinpath(*self.real_files.get(file, file))


@final
@dataclass(frozen=True)
class Pairing:
    """One reading of a folder.

    Attributes:
        masks: The mask files of each image. Several are one for each of `classes`, or else one for each object.
        classes: The class of each of an image's mask files, if there is a file for each class.
        channel_suffixes: How the names of an image's files end, if there is a file for each channel. The first
            file stands for the image.
        unused_masks: The masks that no image has, each with the reason.
        unused_images: Likewise the images.
        named: Whether the folders are called images and masks. If not, the user is told how they were read.
        problem: Why the masks cannot be paired, and what settles it. All of them are then unused.
    """

    masks: dict[Parts, list[Parts]] = field(default_factory=dict)
    classes: tuple[str, ...] = ()
    channel_suffixes: tuple[str, ...] = ()
    unused_masks: dict[Parts, str] = field(default_factory=dict)
    unused_images: dict[Parts, str] = field(default_factory=dict)
    named: bool = False
    problem: str | None = None

    def all_masks(self) -> set[Parts]:
        """Every file that is a mask, used or not."""
        used = {mask for masks in self.masks.values() for mask in masks}
        return used | self.unused_masks.keys()


class CannotPair(Exception):
    """There are masks, but they belong to the images in no way, or in more than one."""


def stopped(masks: Iterable[Parts], problem: object) -> Pairing:
    """The reading of a folder whose masks cannot be paired."""
    return Pairing(unused_masks=dict.fromkeys(masks, "a mask"), problem=str(problem))


def path_text(parts: Parts) -> str:
    return "/".join(parts)
