"""The readers of folders in which the masks are known by a word in their paths, or by what they hold.

Each returns None if the folder does not have its layout.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from filtra_cli.data.discovery.masks.base import USE_A_MANIFEST, Folder, Pairing, Parts, path_text, stopped
from filtra_cli.data.discovery.masks.flatness import is_flat
from filtra_cli.data.discovery.masks.matching import match_by_words
from filtra_cli.data.discovery.masks.words import MASK_WORD, PREVIEW_WORD, has_word, is_split_word, short_words
from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions, windows
from filtra_cli.text import nfc

T = TypeVar("T")

_FILES_TO_READ = 4  # of each side, to see whether they hold masks
_MAX_KINDS = 3  # of file for each sample, if no name says which are masks: say an image, a mask and a preview
_TRACKING_CHALLENGE_MASKS = re.compile(r"\d+_GT/SEG/man_seg")


def _some(items: Sequence[T]) -> Sequence[T]:
    """A few, evenly spaced."""
    return items[:: max(1, math.ceil(len(items) / _FILES_TO_READ))]


def _look_like_masks(folder: Folder, files: Sequence[Parts]) -> bool:
    """Whether a few of the files are all flat. One that cannot be read counts for neither side."""
    any_is_flat = False
    for file in _some(files):
        flat = is_flat(folder.path(file))
        if flat is False:
            return False
        any_is_flat = any_is_flat or bool(flat)
    return any_is_flat


def _files_with_a_mask_word(files: list[Parts]) -> list[Parts]:
    """A word that every path has, as in `segmentation-data/`, does not count."""
    words_by_file = {file: set(short_words(file)) for file in files}
    counts = Counter(word for words in words_by_file.values() for word in words)
    mask_words = {word for word, count in counts.items() if count < len(files) and MASK_WORD.fullmatch(word)}
    return [file for file, words in words_by_file.items() if not mask_words.isdisjoint(words)]


def _without(files: list[Parts], unwanted: list[Parts]) -> list[Parts]:
    unwanted_set = set(unwanted)
    return [file for file in files if file not in unwanted_set]


def _previews(files: list[Parts]) -> list[Parts]:
    return [file for file in files if has_word(short_words(file), PREVIEW_WORD)]


def _with_unused(pairing: Pairing, masks: list[Parts], reason: str) -> Pairing:
    return replace(pairing, unused_masks=pairing.unused_masks | dict.fromkeys(masks, reason))


def read_chosen_masks(folder: Folder) -> Pairing | None:
    """The masks are the files whose paths hold `data.mask_names`."""
    if not folder.mask_names:
        return None
    text = nfc(folder.mask_names).casefold()
    with_text = [file for file in folder.files if text in nfc(path_text(file)).casefold()]
    all_masks = _files_with_a_mask_word(folder.files)
    other_masks = _without(all_masks, with_text)
    masks = _without(all_masks, other_masks) or with_text
    pairing = match_by_words(_without(folder.files, masks + other_masks), masks, folder)
    if pairing is None:
        problem = f"No masks with '{folder.mask_names}' in their path, as data.mask_names asks, fit the images."
        return stopped(masks + other_masks, problem)
    return _with_unused(pairing, other_masks, "a mask of another kind than data.mask_names asks for")


def read_tracking_challenge(folder: Folder) -> Pairing | None:
    """The Cell Tracking Challenge has several kinds of mask. Its reference outlines are in `01_GT/SEG/`."""
    if not any(_TRACKING_CHALLENGE_MASKS.search(path_text(file)) for file in folder.files):
        return None
    return read_chosen_masks(replace(folder, mask_names="_GT/SEG/"))


def read_mask_words(folder: Folder) -> Pairing | None:
    """The masks have a word such as `mask` or `label` in their paths, as in `a_masks.png` and `SegmentationClass/`."""
    with_word = _files_with_a_mask_word(folder.files)
    previews = _previews(with_word)
    masks = _without(with_word, previews)
    pairing = match_by_words(_without(folder.files, with_word), masks, folder)
    if pairing is None:
        return None
    paired_masks = [files[0] for files in pairing.masks.values()]
    if not _look_like_masks(folder, paired_masks or masks):  # such as photographs of people with face masks
        return None
    return _with_unused(pairing, previews, "a preview of a mask")


def _sets_that_may_be_masks(files: list[Parts]) -> list[list[Parts]]:
    """The files of each common word, and those of each folder if there are few. Only a few words can be common."""
    files_by_word: dict[str, list[Parts]] = {}
    files_by_folder: dict[str, list[Parts]] = {}
    for file in files:
        for word in dict.fromkeys(short_words(file)):
            if not is_split_word(word):
                files_by_word.setdefault(word, []).append(file)
        if len(file) > 1:
            files_by_folder.setdefault(file[0], []).append(file)
    sets = [with_word for with_word in files_by_word.values() if len(with_word) * (_MAX_KINDS + 1) > len(files)]
    if len(files_by_folder) <= _MAX_KINDS:
        sets += files_by_folder.values()
    distinct_sets = dict.fromkeys(map(tuple, sets))
    return [list(masks) for masks in distinct_sets if len(masks) < len(files)]


def _could_be_drawn_on(folder: Folder, image: Parts, mask: Parts) -> bool:
    """Whether the image is no mask itself, and has the mask's size. EXIF may have rotated only one of them."""
    image_path = folder.path(image)
    try:
        image_shape = windows.header(image_path, ReadOptions()).shape
        mask_shape = windows.header(folder.path(mask), ReadOptions()).shape
    except InputError:
        return True  # it is reported when the data is loaded
    return sorted(image_shape) == sorted(mask_shape) and not is_flat(image_path)


def _read_as_masks(folder: Folder, masks: list[Parts]) -> Pairing | None:
    """Try `masks` as the masks, and the folder's other files as the images.

    The result is `None` unless only the masks look flat, the names pair up, and each image of a sample could have
    its first mask drawn on it.
    """
    images = _without(folder.files, masks)
    if not _look_like_masks(folder, masks) or _look_like_masks(folder, images):
        return None
    pairing = match_by_words(images, masks, folder)
    if pairing is None:
        return None
    pairs = _some(list(pairing.masks.items()))
    return pairing if all(_could_be_drawn_on(folder, image, files[0]) for image, files in pairs) else None


def read_flat_files(folder: Folder) -> Pairing | None:
    """No name says which files are masks, but those of one word are flat, and the others of their names are not."""
    folder = replace(folder, files=_without(folder.files, _previews(folder.files)))
    attempts = [_read_as_masks(folder, masks) for masks in _sets_that_may_be_masks(folder.files)]
    readings = [pairing for pairing in attempts if pairing is not None]
    whole_readings = [pairing for pairing in readings if not pairing.problem]
    if not whole_readings:
        return readings[0] if readings else None
    first, *others = whole_readings
    for other in others:
        if other.masks != first.masks:
            return stopped(
                first.all_masks() | other.all_masks(),
                f"Both {path_text(min(first.all_masks()))} and {path_text(min(other.all_masks()))} look like masks. "
                f"Choose by a part of their path with --set data.mask_names=TEXT, or {USE_A_MANIFEST}.",
            )
    return first
