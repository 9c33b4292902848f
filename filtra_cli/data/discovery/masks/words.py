"""The words in a path, and what some of them say about the file."""

import re
from functools import lru_cache

from filtra_cli.data.discovery.masks.base import Parts
from filtra_cli.data.split_names import SPLIT_NAMES, read_folder_name, split_named_in
from filtra_cli.io.listing import stem
from filtra_cli.text import nfc

Words = tuple[str, ...]  # in lower case. A word of a folder's name ends in a slash

_WHOLE_WORD = re.compile(r"[^\W_]+")
_CAPITALS_OR_WORD_OR_NUMBER = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_NNUNET_FOLDER = re.compile(r"(?:images|labels)(Tr|Ts)")

MASK_WORD = re.compile(
    r"(\w*masks?|labels?|label(ids|maps?)|lbls?|segs?|segmentations?|gts?|(ground)?truths?|anno?|annot(ations?)?)/?"
)
# A picture of the labels for people to look at.
PREVIEW_WORD = re.compile(r"(viz|vis|visuali[sz](ations?|ed)|overlays?|previews?|thumb(nail)?s?)/?")
# What tools write beside an image or a mask. Such a file is used only if there is no other kind.
EXTRA_WORD = re.compile(r"(colou?r(ed|s)?|outlines|flows|prob(s|abilit(y|ies))?|pred(s|ictions?)?|depth)/?")


@lru_cache(maxsize=1024)
def _folder_words(name: str) -> Words:
    return tuple(f"{word.casefold()}/" for word in _CAPITALS_OR_WORD_OR_NUMBER.findall(nfc(name)))


def _words(parts: Parts, word_pattern: re.Pattern[str]) -> Words:
    folder_words = [word for name in parts[:-1] for word in _folder_words(name)]
    name_words = [word.casefold() for word in word_pattern.findall(nfc(stem(parts[-1])))]
    return (*folder_words, *name_words)


def whole_words(parts: Parts) -> Words:
    """The file's name is cut only at punctuation: `gtFine/w1_ch2.png` gives gt/, fine/, w1 and ch2."""
    return _words(parts, _WHOLE_WORD)


def short_words(parts: Parts) -> Words:
    """The file's name is also cut at capitals and numbers: `gtFine/w1_ch2.png` gives gt/, fine/, w, 1, ch and 2."""
    return _words(parts, _CAPITALS_OR_WORD_OR_NUMBER)


def has_word(words: Words, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words)


def is_split_word(word: str) -> bool:
    """Whether it is a folder's word for a split."""
    return word.endswith("/") and word[:-1] in SPLIT_NAMES


def split_of(parts: Parts) -> str | None:
    """The split that a file's folders name: as `train` or `train_images`, as nnU-Net's `imagesTr`, or by one word."""
    folders = parts[:-1]
    for name in folders:
        split, _ = read_folder_name(name)
        if split:
            return split
    for name in reversed(folders):
        if nnunet := _NNUNET_FOLDER.fullmatch(name):
            return "train" if nnunet[1] == "Tr" else "test"
        if split := split_named_in(name):
            return split
    return None
