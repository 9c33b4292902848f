"""What the names of folders say: which split, and whether images or masks. Imports no torch."""

import os
import re
from functools import lru_cache

from filtra_cli.io.shape_formats import names_shapes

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
_ROLES = {
    **dict.fromkeys(("images", "image", "imgs", "img"), "images"),
    **dict.fromkeys(("masks", "mask", "labels", "label", "annotations", "gt"), "masks"),
}
_WORD = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[A-Z]?[^\W\d_A-Z]+|\d+")  # capitals, a word, or a number
_CACHED_NAMES = 1024  # the files of a folder come one after another, so few are needed


def words_of(name: str) -> list[str]:
    """The words of a folder's name or a heading, in lower case: `segTrain_2` has seg, train and 2."""
    return [word.casefold() for word in _WORD.findall(name)]


@lru_cache(maxsize=_CACHED_NAMES)
def split_named_in(name: str) -> str | None:
    """The one split that is a word of a name, as in `seg_train` or `val2017`. `train_val` counts as training."""
    splits = {SPLIT_NAMES[word] for word in words_of(name) if word in SPLIT_NAMES}
    if name.casefold() == "trainval" or splits == {"train", "val"}:
        return "train"
    return splits.pop() if len(splits) == 1 else None


def read_folder_name(name: str) -> tuple[str | None, str | None]:
    """The split and the role that a folder's name gives, as `val`, `masks` or `train_images` does."""
    words = re.split(r"[_\- ]", name.lower())
    splits = [SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES]
    roles = [_ROLES[word] for word in words if word in _ROLES]
    if len(splits) + len(roles) != len(words) or max(len(splits), len(roles)) > 1:
        return None, None
    return next(iter(splits), None), next(iter(roles), None)


def are_polygons(labels: str) -> bool:
    """Whether `--labels` names a file or a folder of them, in a format that we read or can name."""
    return names_shapes(labels) or os.path.isdir(labels)
