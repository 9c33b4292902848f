"""Which files are the masks of which images: by the usual folder names, or else by names that pair and by content.

It imports no torch.
"""

import contextlib
import os
import random
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np

from filtra_cli.data.split_names import SPLIT_NAMES, read_folder_name
from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions, is_single, windows
from filtra_cli.io.listing import find_images, stem
from filtra_cli.messages import first_few
from filtra_cli.text import nfc

Parts = tuple[str, ...]  # a file's path below the root
Words = tuple[str, ...]  # of a path; those of its folders end in a slash
Rule = tuple[Words, Words]  # the words that only an image's path has, and those that only its mask's has

_AFFIXES = {
    role: re.compile(rf"^({words})[_\-. ]?|[_\-. ]?({words})$")
    for role, words in (
        ("images", "images?|img|sat|rgb|raw"),
        ("masks", "masks?|labels?|lbl|segmentation|seg|gt|annotations?|anno"),
    )
}
_WORD = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_MASKISH = re.compile(r"mask|label|lbl|seg|^gt|truth|^ann")
_FOR_SHOW = re.compile(r"colou?r|viz|vis|overlay|outline|flow|prob|pred|preview|thumb|depth")
_NUMBERED = re.compile(r"object|instance")
_SAMPLES, _MOST_RULES, _LOOKS = 40, 8, 4


@dataclass
class Pairing:
    """`masks` has each image's; several are one for each object. `lonely` are the images that have none.

    If `sure`, the folders are called images and masks. `doubt` is a reading that was not taken.
    """

    masks: dict[Parts, list[Parts]] = field(default_factory=dict)
    lonely: list[Parts] = field(default_factory=list)
    spare: list[Parts] = field(default_factory=list)  # masks without an image, or of another kind
    sure: bool = True
    warnings: list[str] = field(default_factory=list)
    doubt: str | None = None

    def all_masks(self) -> set[Parts]:
        return {*self.spare, *(mask for masks in self.masks.values() for mask in masks)}


def _place(parts: Parts) -> tuple[str | None, Parts]:
    """Whether a file is an image or a mask, and the split, other folders and stem that its partner would have."""
    split, role, others = None, None, []
    for name in parts[:-1]:
        its_split, its_role = read_folder_name(name)
        if (its_split and split) or (its_role and role) or not (its_split or its_role):
            others.append(name)
        else:
            split, role = split or its_split, role or its_role
    return role, (split or "", *(nfc(name).casefold() for name in (*others, stem(parts[-1]))))


def split_of(parts: Parts) -> str | None:
    return _place(parts)[1][0] or None


def _bare(place: Parts, role: str) -> Parts:
    return *place[:-1], _AFFIXES[role].sub("", place[-1])


def _by_folders(root: Path, files: Sequence[Parts]) -> Pairing:
    places: dict[str | None, dict[Parts, Parts]] = {"images": {}, "masks": {}, None: {}}
    for parts in files:
        role, place = _place(parts)
        places[role][parts] = place
    exact, loose, within = (dict[Parts, list[Parts]]() for _ in range(3))
    for parts, place in places["masks"].items():
        for index, key in ((exact, place), (loose, _bare(place, "masks")), (within, place[:-1])):
            index.setdefault(key, []).append(parts)
    alone, pairing = Counter(place[:-1] for place in places["images"].values()), Pairing()
    for parts, place in places["images"].items() if places["masks"] else ():
        masks = exact.get(place) or loose.get(place) or loose.get(_bare(place, "images"), [])
        if len(masks) > 1:
            raise InputError(
                f"{root.joinpath(*parts)} has several masks: {first_few([m[-1] for m in masks])}. Keep one."
            )
        if masks := masks or (within.get(place[:-1], []) if len(alone) > 1 == alone[place[:-1]] else []):
            pairing.masks[parts] = masks
        else:
            pairing.lonely.append(parts)
    pairing.spare = sorted(places["masks"].keys() - pairing.all_masks()) if places["images"] else []
    return pairing


def _words(parts: Parts) -> Words:
    folders = (f"{word}/" for name in parts[:-1] for word in _WORD.findall(nfc(name)))
    return tuple(word.casefold() for word in (*folders, *_WORD.findall(nfc(stem(parts[-1])))))


def _without(words: Words, taken: Words) -> Words | None:
    rest = list(reversed(words))
    with contextlib.suppress(ValueError):
        for word in taken:
            rest.remove(word)
        return tuple(rest)
    return None


def _rules(words: dict[Parts, Words]) -> list[Rule]:
    """How the paths of files with much the same name differ, either way round. The commonest come first."""
    sharing: dict[str, list[Parts]] = {}
    for parts, its_words in words.items():
        for word in set(its_words):
            sharing.setdefault(word, []).append(parts)
    found, files = Counter[Rule](), [parts for parts in words if words[parts]]
    for sample in random.Random(0).sample(files, min(_SAMPLES, len(files))):
        own = Counter(words[sample])
        for other in {
            parts for word in sorted(own, key=lambda word: len(sharing[word]))[:3] for parts in sharing[word][:200]
        } - {sample}:
            ours, theirs = (
                tuple(sorted(side.elements())) for side in (own - Counter(words[other]), Counter(words[other]) - own)
            )
            if not all(any(word.rstrip("/").isdecimal() for word in side) for side in (ours, theirs)):
                found.update([(ours, theirs), (theirs, ours)])
    return sorted(
        (rule for rule in found if rule[0] != rule[1]),
        key=lambda rule: (-found[rule] - _SAMPLES * _has(_MASKISH, rule[1]), rule),
    )


def _has(pattern: re.Pattern[str], words: Words) -> bool:
    return any(map(pattern.search, words))


def _apply(rule: Rule, words: dict[Parts, Words]) -> Pairing:
    images, masks = (
        {parts: key for parts, own in words.items() if (key := _without(own, side)) is not None} for side in rule
    )
    partners = set(images.values())
    masks = {parts: key for parts, key in masks.items() if not _has(_FOR_SHOW, key) or key in partners}
    by_key = {key: parts for parts, key in masks.items()}
    pairing = Pairing({parts: [by_key[key]] for parts, key in images.items() if key in by_key}, sure=False)
    used = pairing.all_masks()
    pairing.lonely = [parts for parts in images if parts not in pairing.masks and parts not in masks]
    pairing.spare = [parts for parts in masks if rule[1] and parts not in used and parts not in pairing.masks]
    return pairing


@lru_cache(maxsize=256)
def _look(path: Path, _changed: int) -> tuple[tuple[int, ...], float, bool]:
    """An image's height and width, the share of its pixels that differ from their neighbours, and if it is flat."""
    image = windows.read_or_sample(path, ReadOptions(indices=True))
    values = np.nan_to_num(image.values[:, :: -(-image.values.shape[1] // 256), :4096].astype(np.float64))
    rough = (np.abs(np.diff(values)) > (6 if image.lossy else 0)).any(0).mean() if values.shape[2] > 1 else 1.0
    if image.lossy:  # a smooth photograph is flat too, but has more than a few levels
        levels = np.sort(np.bincount((values.mean(0) / 8).astype(int).clip(0).ravel()))
        dull = values.min() > 16 and values.max() < 240 and np.ptp(values, (1, 2)).max() < 96  # as a forest or a sea
        rough = max(rough, 3 - 3 * levels[-4:].sum() / levels.sum(), dull)
    return tuple(sorted(image.shape)), float(rough), rough < 0.35


def _holds_masks(root: Path, pairing: Pairing, named: bool) -> bool:
    """Whether some pairs are of one size, with flat values on the mask's side alone. A telling name needs less."""
    pairs, sides = list(pairing.masks.items()), []
    for image, (mask,) in pairs[:: -(-len(pairs) // _LOOKS)]:
        try:
            second, first = (
                _look(path, os.stat(path).st_mtime_ns) for path in (root.joinpath(*mask), root.joinpath(*image))
            )
        except (InputError, OSError):
            continue  # it is named when the data is read
        if not second[2] or (first[0] != second[0] and not named):
            return False
        sides.append((first[1], second[1]))
    images, masks = np.mean(sides, 0) if sides else (0, 0)
    return bool(sides) and (named or 0 < 1.5 * masks < images > 0.2)


def _by_content(root: Path, files: Sequence[Parts], wanted: str | None, objects: bool) -> Pairing:
    words = {parts: _words(parts) for parts in files}

    def accepted() -> Iterator[tuple[Rule, Pairing]]:
        for rule in [rule for rule in _rules(words) if not _has(_MASKISH, rule[0]) or _has(_MASKISH, rule[1])][
            : 4 * _MOST_RULES
        ]:
            pairing, named = _apply(rule, words), _has(_MASKISH, rule[1]) and not _has(_MASKISH, rule[0])
            if len(pairing.masks) > 2 * len(pairing.spare) and _holds_masks(root, pairing, named):
                yield rule, pairing

    def merit(found: tuple[Rule, Pairing]) -> tuple[object, ...]:
        (images, masks), pairing = found
        asked = wanted is not None and wanted.casefold() in "/".join(next(iter(pairing.masks.values()))[0]).casefold()
        kind = not _has(_FOR_SHOW, images + masks), not _has(_MASKISH, images), _has(_NUMBERED, masks) == objects
        return asked, *kind, len(pairing.masks), -len(images + masks)

    if not (found := sorted(accepted(), key=merit, reverse=True)):
        return Pairing()
    (rule, pairing), others = found[0], {mask for _, other in found[1:] for mask in other.all_masks()}
    image, (mask,) = next(iter(pairing.masks.items()))
    if wanted and not merit(found[0])[0]:
        raise InputError(f"No masks in {root} have '{wanted}' in their path, as data.mask_names asks.")
    pair, others = (
        f"{'/'.join(mask)} as the mask of {'/'.join(image)}",
        others - pairing.all_masks() - pairing.masks.keys(),
    )
    if not (wanted or _has(_MASKISH, rule[1])) and 2 * len(set(files) - others - pairing.all_masks()) > 3 * len(
        pairing.masks
    ):
        return Pairing(
            doubt=f"One might read {pair}, and so on. For that, pass --task segment --set data.mask_names={mask[0]}."
        )
    pairing.warnings.append(
        f"Reading {pair}, and {len(pairing.masks) - 1:,} more pairs alike. "
        "If these are images to classify, pass --task classify."
    )
    if others:
        pairing.warnings.append(
            f"{'/'.join(min(others))} is a mask too. To use its kind, put a part of its path in data.mask_names."
        )
    pairing.lonely = [parts for parts in pairing.lonely if parts not in others]
    pairing.spare += sorted(others)
    return pairing


def pair_up(root: Path, files: Sequence[Parts], wanted: str | None = None, objects: bool = False) -> Pairing:
    """`wanted` is a part of the masks' paths. Of several kinds, those of `objects` are preferred, or else avoided."""
    named = Pairing() if wanted else _by_folders(root, files)
    if named.masks and not named.lonely:
        return named
    found = _by_content(root, files, wanted, objects)
    return found if len(found.masks) > len(named.masks) or not named.lonely + named.spare else named


def has_masks(root: Path, wanted: str | None = None) -> bool:
    """Whether a folder holds images and their masks. One that cannot be read is named later."""
    if is_single(root):
        return False
    try:
        files = [path.parts[len(root.parts) :] for path in find_images(root, {})]
    except InputError:
        return False
    return bool(pair_up(root, files, wanted).all_masks())


def listed_splits(root: Path, image: Parts) -> dict[str, str]:
    """Pascal VOC's lists beside an image's folder: the split of each stem."""
    lists, splits = root.joinpath(*image[:-2], "ImageSets", "Segmentation"), dict[str, str]()
    for name, split in SPLIT_NAMES.items():
        with contextlib.suppress(OSError):
            splits |= {
                line.strip(): split for line in (lists / f"{name}.txt").read_text("utf-8-sig", "replace").splitlines()
            }
    return splits
