"""What the names of folders say: which split, and whether images or masks. Imports no torch."""

import contextlib
import os
import re
from pathlib import Path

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


def has_masks(folder: Path, depth: int = 3) -> bool:
    """Whether images lie beside masks: here, in a split folder, or in a lone folder that wraps the rest."""
    names = []
    with contextlib.suppress(OSError):
        names = [entry.name for entry in os.scandir(folder) if entry.name[0] not in "._" and entry.is_dir()]
    if {"images", "masks"} <= {read_folder_name(name)[1] for name in names}:
        return True
    inner = [name for name in names if len(names) == 1 or name.lower() in SPLIT_NAMES]
    return depth > 1 and any(has_masks(folder / name, depth - 1) for name in inner)


def without_masks(root: Path, files: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Of paths below a root, those that are not the masks beside its images."""
    if not has_masks(root):
        return files
    return [parts for parts in files if all(read_folder_name(name)[1] != "masks" for name in parts[:-1])]
