"""The text files that Pascal VOC and CVAT keep beside images and masks."""

import re
from pathlib import Path

from filtra_cli.data.discovery.masks.base import Parts
from filtra_cli.data.split_names import SPLIT_NAMES

_LABEL_LINE = re.compile(r"^([^#:\n][^:\n]*):(\d+),(\d+),(\d+):", re.MULTILINE)  # name:red,green,blue:parts:actions


def _text_if_present(path: Path) -> str:
    return path.read_text("utf-8-sig", "replace") if path.is_file() else ""


def colour_names(folder: Path) -> dict[int, str]:
    """The class of each 0xRRGGBB colour but the background's, from CVAT's labelmap.txt."""
    names = {}
    for name, *components in _LABEL_LINE.findall(_text_if_present(folder / "labelmap.txt")):
        red, green, blue = map(int, components)
        if name != "background":
            names[red << 16 | green << 8 | blue] = name
    return names


def listed_splits(root: Path, image: Parts) -> dict[str, str]:
    """The split of each image's name, from the lists in `ImageSets/Segmentation` beside this image's folder."""
    folder = root.joinpath(*image[:-2], "ImageSets", "Segmentation")
    splits = {}
    for list_name, split in SPLIT_NAMES.items():
        for line in _text_if_present(folder / f"{list_name}.txt").splitlines():
            splits[line.strip()] = split
    return splits
