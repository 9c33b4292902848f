"""The reader of folders that are called `images` and `masks`, or the like. Their names are believed."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from filtra_cli.data.discovery.masks.base import (
    NO_IMAGE,
    USE_A_MANIFEST,
    CannotPair,
    Folder,
    Pairing,
    Parts,
    path_text,
    stopped,
)
from filtra_cli.data.discovery.masks.matching import match_by_words
from filtra_cli.data.discovery.masks.words import EXTRA_WORD, PREVIEW_WORD, has_word, short_words, split_of
from filtra_cli.data.split_names import read_folder_name
from filtra_cli.io.listing import stem
from filtra_cli.messages import first_few
from filtra_cli.text import nfc

_SEPARATOR = r"[_\-. ]"
_IMAGE_WORDS = "images?|img|sat|rgb|raw"
_MASK_WORDS = "masks?|labels?|lbl|segmentation|seg|gt|annotations?|anno"
_IMAGE_AFFIX = re.compile(rf"^({_IMAGE_WORDS}){_SEPARATOR}?|{_SEPARATOR}?({_IMAGE_WORDS})$")
_MASK_AFFIX = re.compile(rf"^({_MASK_WORDS}){_SEPARATOR}?|{_SEPARATOR}?({_MASK_WORDS})$")


class _Place(NamedTuple):
    """What an image and its mask have in common. `folders` are those that name neither the split nor the role."""

    split: str | None
    folders: tuple[str, ...]
    name: str

    def without(self, affix: re.Pattern[str]) -> "_Place":
        return self._replace(name=affix.sub("", self.name))


Places = dict[Parts, _Place]
MasksByImage = dict[Parts, list[Parts]]


def _role_and_place(file: Parts) -> tuple[str | None, _Place]:
    """The role is "images", "masks" or None. The first folder that names a role or a split gives it."""
    split = None
    role = None
    folders = []
    for name in file[:-1]:
        folder_split, folder_role = read_folder_name(name)
        repeats = (folder_split and split) or (folder_role and role)
        if repeats or not (folder_split or folder_role):
            folders.append(nfc(name).casefold())
        else:
            split = split or folder_split
            role = role or folder_role
    return role, _Place(split, tuple(folders), nfc(stem(file[-1])).casefold())


def _by_same_name(images: Places, masks: Places) -> MasksByImage:
    """`images/a.png` has `masks/a.png`, or else a mask such as `masks/a_mask.png`."""
    by_name: dict[_Place, list[Parts]] = {}
    by_bare_name: dict[_Place, list[Parts]] = {}
    for mask, place in masks.items():
        by_name.setdefault(place, []).append(mask)
        by_bare_name.setdefault(place.without(_MASK_AFFIX), []).append(mask)
    masks_by_image = {}
    image_by_mask: dict[Parts, Parts] = {}
    for image, place in images.items():
        candidates = by_name.get(place) or by_bare_name.get(place) or by_bare_name.get(place.without(_IMAGE_AFFIX))
        if not candidates:
            continue
        if len(candidates) > 1:
            raise _several_masks(image, candidates)
        earlier_image = image_by_mask.setdefault(candidates[0], image)
        if images[earlier_image] != place:
            raise CannotPair(
                f"{path_text(earlier_image)} and {path_text(image)} both fit the mask {path_text(candidates[0])}. "
                f"Give each mask its image's name, or {USE_A_MANIFEST}."
            )
        masks_by_image[image] = candidates
    return masks_by_image


def _several_masks(image: Parts, masks: list[Parts]) -> CannotPair:
    return CannotPair(
        f"{path_text(image)} has several masks: {first_few([path_text(mask) for mask in masks])}. Keep one, choose by "
        f"a part of its path with --set data.mask_names=TEXT, or {USE_A_MANIFEST}."
    )


def _by_own_folder(images: Places, masks: Places) -> MasksByImage:
    """`a/images/` has one image, and `a/masks/` a file for each of its objects, as in the Data Science Bowl."""
    image_by_folder = {(place.split, place.folders): image for image, place in images.items()}
    is_one_each = len(image_by_folder) == len(images) > 1
    if not is_one_each or not all(place.folders for place in images.values()):
        return {}
    masks_by_image: MasksByImage = {}
    for mask, place in masks.items():
        image = image_by_folder.get((place.split, place.folders))
        if image is not None:
            masks_by_image.setdefault(image, []).append(mask)
    return masks_by_image


def _shortened(place: _Place) -> Iterator[_Place]:
    """The places whose name this one's continues: `a` and `a_mask` for `a_mask_2`."""
    for separator in re.finditer(_SEPARATOR, place.name):
        yield place._replace(name=place.name[: separator.start()])


def _require_no_second_mask(pairing: Pairing, images: Places, masks: Places) -> None:
    """An unused `a_mask_2.png` beside `a_mask.png` holds more of the labels of `a.png`, which would be lost."""
    image_by_place = {images[image]: image for image in pairing.masks}
    for mask in pairing.unused_masks:
        words = short_words(mask)
        if has_word(words, PREVIEW_WORD) or has_word(words, EXTRA_WORD):
            continue
        for place in _shortened(masks[mask]):
            if place in image_by_place:
                image = image_by_place[place]
                raise _several_masks(image, [*pairing.masks[image], mask])


def _images_that_need_a_mask(pairing: Pairing, images: Places, masks: Places) -> list[Parts]:
    """Those without one, but for a test set that came with no masks at all."""
    has_test_masks = any(split_of(mask) == "test" for mask in masks)
    unpaired = [image for image in images if image not in pairing.masks]
    return [image for image in unpaired if has_test_masks or split_of(image) != "test"]


def _as_pairing(masks_by_image: MasksByImage, masks: Places) -> Pairing:
    used = Pairing(masks_by_image).all_masks()
    return Pairing(masks_by_image, unused_masks={mask: NO_IMAGE for mask in masks if mask not in used}, named=True)


def _pair(images: Places, masks: Places, folder: Folder) -> Pairing:
    """The strictest rule under which every image has a mask."""
    same_name = _as_pairing(_by_same_name(images, masks), masks)
    missing = _images_that_need_a_mask(same_name, images, masks)
    if same_name.masks and not missing:
        if not folder.literal:
            _require_no_second_mask(same_name, images, masks)
        return same_name

    own_folder = _as_pairing(_by_own_folder(images, masks), masks)
    if own_folder.masks and not _images_that_need_a_mask(own_folder, images, masks):
        return own_folder

    if not same_name.masks and not own_folder.masks:
        by_words = match_by_words(list(images), list(masks), folder)
        if by_words is not None and by_words.problem:
            raise CannotPair(by_words.problem)
        if by_words is not None:
            missing = _images_that_need_a_mask(by_words, images, masks)
            if not missing:
                return by_words
    elif own_folder.masks:
        missing = _images_that_need_a_mask(own_folder, images, masks)
    names = [path_text(image) for image in missing or images]
    raise CannotPair(
        f"{len(names):,} image(s) have no mask: {first_few(names)}. A mask has its image's name, perhaps with a suffix "
        f"such as _mask. Add them, move the images away, or {USE_A_MANIFEST}."
    )


def read_named_folders(folder: Folder) -> Pairing | None:
    places: dict[str | None, Places] = {"images": {}, "masks": {}, None: {}}
    for file in folder.files:
        role, place = _role_and_place(file)
        places[role][file] = place
    images = places["images"]
    masks = places["masks"]
    if not images or not masks:
        return None
    try:
        pairing = _pair(images, masks, folder)
    except CannotPair as problem:
        return stopped(masks, problem)
    unlabelled = [image for image in images if image not in pairing.masks]
    return replace(pairing, unused_images=dict.fromkeys(unlabelled, "a test image, and the test set has no masks"))
