"""What the names of folders say: which split, and whether images or masks. Imports no torch."""

import os
import re

from filtra_cli.io.shape_formats import SHAPE_SUFFIXES

SPLITS = ("train", "val", "test")
SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}
_ROLES = dict.fromkeys(("images", "image", "imgs", "img"), "images") | dict.fromkeys(
    ("masks", "mask", "labels", "label", "annotations", "gt"), "masks"
)


def read_folder_name(name: str) -> tuple[str | None, str | None]:
    """The split and the role that a folder's name gives, as `val`, `masks` or `train_images` does."""
    words = re.split(r"[_\- ]", name.lower())
    splits, roles = ([known[word] for word in words if word in known] for known in (SPLIT_NAMES, _ROLES))
    if len(splits) + len(roles) != len(words) or max(len(splits), len(roles)) > 1:
        return None, None
    return next(iter(splits), None), next(iter(roles), None)


def are_polygons(labels: str) -> bool:
    """Whether `--labels` names a file or a folder of them, in a format that we read or can name."""
    return labels.lower().endswith((*SHAPE_SUFFIXES, ".shp", ".gpkg", ".kml")) or os.path.isdir(labels)
