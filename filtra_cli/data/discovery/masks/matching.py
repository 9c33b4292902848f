"""Pairing images with masks whose paths differ from theirs in one regular way.

The words that occur on both sides say which sample a file belongs to: its *id*. The words that only one side has say
what *kind* of file it is. Thus `photos/case1.png` has the id (case1) and the kind (photos/), and
`drawn/case1_liver.png` has the same id and the kind (drawn/, liver). Files pair only if their ids are equal, word for
word and in order.
"""

import re
from collections.abc import Callable, Iterable
from itertools import chain

from filtra_cli.data.discovery.masks.base import (
    NO_IMAGE,
    NO_MASK,
    USE_A_MANIFEST,
    CannotPair,
    Folder,
    Pairing,
    Parts,
    path_text,
    stopped,
)
from filtra_cli.data.discovery.masks.flatness import is_flat
from filtra_cli.data.discovery.masks.words import (
    EXTRA_WORD,
    MASK_WORD,
    PREVIEW_WORD,
    Words,
    has_word,
    is_split_word,
    short_words,
    split_of,
    whole_words,
)
from filtra_cli.messages import first_few

FilesById = dict[Words, list[Parts]]
Kinds = dict[Words, FilesById]

# Pascal VOC and Cityscapes have a kind of mask for each task.
_OBJECTS_WORD = re.compile(r"(object|instance).*")
_CLASSES_WORD = re.compile(r"(class|label|semantic).*")
_OTHER_KIND = "a mask of another kind; data.mask_names chooses the kind"


def _by_kind(words_by_file: dict[Parts, Words], shared: set[str], in_every_path: set[str]) -> Kinds:
    kinds: Kinds = {}
    for file, words in words_by_file.items():
        kind = tuple(word for word in words if word not in shared and not is_split_word(word))
        sample_id = tuple(word for word in words if word in shared and word not in in_every_path)
        if all(map(is_split_word, sample_id)):  # a split alone names no sample
            sample_id = ()
        kinds.setdefault(kind, {}).setdefault(sample_id, []).append(file)
    return kinds


def _index(images: list[Parts], masks: list[Parts], words_of: Callable[[Parts], Words]) -> tuple[Kinds, Kinds]:
    """The images and the masks, each by kind and id."""
    image_words = {file: words_of(file) for file in images}
    mask_words = {file: words_of(file) for file in masks}
    shared = set(chain.from_iterable(image_words.values())) & set(chain.from_iterable(mask_words.values()))
    in_every_path = shared.intersection(*image_words.values(), *mask_words.values())
    return _by_kind(image_words, shared, in_every_path), _by_kind(mask_words, shared, in_every_path)


def _with_ids(kinds: Kinds, ids: set[Words]) -> Kinds:
    """Only the files that have one of these ids."""
    kept: Kinds = {}
    for kind, files_by_id in kinds.items():
        for sample_id in filter(ids.__contains__, files_by_id):
            kept.setdefault(kind, {})[sample_id] = files_by_id[sample_id]
    return kept


def _files(kinds: Iterable[FilesById]) -> list[Parts]:
    return [file for files_by_id in kinds for files in files_by_id.values() for file in files]


def _example(files_by_id: FilesById) -> Parts:
    return next(iter(files_by_id.values()))[0]


def _examples(kinds: Kinds) -> str:
    return first_few([path_text(_example(files_by_id)) for files_by_id in kinds.values()])


def _preferring(kinds: Kinds, is_wanted: Callable[[Words], bool]) -> Kinds:
    """The wanted kinds, or all if none is."""
    return {kind: files_by_id for kind, files_by_id in kinds.items() if is_wanted(kind)} or kinds


def _own_words(kinds: Kinds) -> dict[Words, Words]:
    """For each kind, the words that tell it from the others."""
    common = set(next(iter(kinds))).intersection(*kinds)
    return {kind: tuple(word for word in kind if word not in common) for kind in kinds}


def _mask_kinds_to_use(kinds: Kinds, objects: bool) -> Kinds:
    """Without a tool's extra files, and without the masks whose names say that they are for the other task."""
    kinds = _preferring(kinds, lambda kind: not has_word(kind, EXTRA_WORD))
    own_words = _own_words(kinds)
    for_objects = {kind for kind in kinds if has_word(own_words[kind], _OBJECTS_WORD)}
    for_classes = {kind for kind in kinds.keys() - for_objects if has_word(own_words[kind], _CLASSES_WORD)}
    if for_objects and for_classes:
        return _preferring(kinds, lambda kind: kind not in (for_classes if objects else for_objects))
    return kinds


def _kinds_by_class(kinds: Kinds, ids: set[Words]) -> dict[str, FilesById]:
    """Several kinds of mask are a file for each class, if each has a name of its own and every image has them all."""
    by_class = {}
    for kind, words in _own_words(kinds).items():
        name = " ".join(word.removesuffix("/") for word in words if not MASK_WORD.fullmatch(word))
        is_version_or_number = any(character.isdigit() for character in name)
        if not name or is_version_or_number or name in by_class or name == "background":
            raise CannotPair(
                f"There are several masks for an image, or masks are named in several ways: {_examples(kinds)}. "
                f"Keep one, choose by a part of its path with --set data.mask_names=TEXT, or {USE_A_MANIFEST}."
            )
        by_class[name] = kinds[kind]
    for name, files_by_id in by_class.items():
        if len(files_by_id) < len(ids):
            others = _with_ids(kinds, {min(ids - files_by_id.keys())})
            raise CannotPair(
                f"There is a mask for each class, but none for '{name}' beside {_examples(others)}. If the class is "
                "not in that image, add a blank mask. To learn one class, pass --set data.mask_names=TEXT."
            )
    return dict(sorted(by_class.items()))


def _image_kind(kinds: Kinds, ids: set[Words], folder: Folder) -> Words:
    """The one kind of image that has every id."""
    complete = {kind: files_by_id for kind, files_by_id in kinds.items() if len(files_by_id) == len(ids)}
    if not complete:
        raise CannotPair(
            f"The images with masks are named in several ways: {_examples(kinds)}. Give each mask its image's name, "
            f"or {USE_A_MANIFEST}."
        )
    complete = _preferring(complete, lambda kind: not has_word(kind, PREVIEW_WORD))
    complete = _preferring(complete, lambda kind: not has_word(kind, EXTRA_WORD))
    if len(complete) > 1:  # some may be masks of another kind
        complete = _preferring(complete, lambda kind: not is_flat(folder.path(_example(kinds[kind]))))
    if len(complete) > 1:
        raise CannotPair(
            f"Several images fit one mask: {_examples(complete)}. If they are its channels, give the ends of their "
            f"names, as in --set data.channel_suffixes=_dapi,_gfp. Otherwise {USE_A_MANIFEST}."
        )
    return next(iter(complete))


def _only_file(files: list[Parts], role: str) -> Parts:
    if len(files) > 1:
        names = first_few([path_text(file) for file in files])
        raise CannotPair(f"There are several {role} of one name: {names}. Keep one, or {USE_A_MANIFEST}.")
    return files[0]


def _are_numbered_differently(image_kind: Words, mask_kind: Words) -> bool:
    """Whether the kinds hold words such as `day1` and `day2`, which mean other samples and not other roles."""

    def numbered(kind: Words) -> set[str]:
        return {re.sub(r"\d+", "0", word) for word in kind if re.search(r"\d", word)}

    return bool(numbered(image_kind) & numbered(mask_kind))


def _pair(image_kinds: Kinds, mask_kinds: Kinds, folder: Folder) -> Pairing | None:
    """The pairs, given only masks whose id some image has. None if the masks are of other samples."""
    mask_kinds = _mask_kinds_to_use(mask_kinds, folder.objects)
    ids = set(chain.from_iterable(mask_kinds.values()))
    image_kind = _image_kind(_with_ids(image_kinds, ids), ids, folder)
    if any(_are_numbered_differently(image_kind, mask_kind) for mask_kind in mask_kinds):
        return None
    by_class = _kinds_by_class(mask_kinds, ids) if len(mask_kinds) > 1 else {}
    masks_by_image = {}
    for sample_id, images in image_kinds[image_kind].items():
        if sample_id not in ids:
            continue
        image = _only_file(images, "images")
        masks = [_only_file(files_by_id[sample_id], "masks") for files_by_id in (by_class or mask_kinds).values()]
        splits = {split_of(file) for file in (image, *masks)} - {None}
        if len(splits) > 1:
            return None
        masks_by_image[image] = masks
    return Pairing(masks_by_image, tuple(by_class))


def _match(
    images: list[Parts], masks: list[Parts], folder: Folder, words_of: Callable[[Parts], Words]
) -> Pairing | None:
    image_kinds, mask_kinds = _index(images, masks, words_of)
    image_ids = set(chain.from_iterable(image_kinds.values()))
    if len(images) > 1:  # only a single image needs no id
        image_ids.discard(())
    mask_kinds = _with_ids(mask_kinds, image_ids)
    matched = _files(mask_kinds.values())
    if 2 * len(matched) <= len(masks):  # names that agree only here and there do so by chance
        return None
    pairing = _pair(image_kinds, mask_kinds, folder)
    if pairing is None:
        return None
    used = pairing.all_masks()
    reasons = dict.fromkeys(masks, NO_IMAGE) | dict.fromkeys(matched, _OTHER_KIND)
    return Pairing(
        pairing.masks,
        pairing.classes,
        unused_masks={mask: reason for mask, reason in reasons.items() if mask not in used},
        unused_images={image: NO_MASK for image in images if image not in pairing.masks},
    )


def match_by_words(images: list[Parts], masks: list[Parts], folder: Folder) -> Pairing | None:
    """The pairs or their problem, or None if the names of these masks are not those of these images."""
    if not images or not masks:
        return None
    problems = []
    for words_of in (whole_words, short_words):  # `img001` and `mask001` share only a short word
        try:
            pairing = _match(images, masks, folder, words_of)
        except CannotPair as problem:
            problems.append(problem)
            continue
        if pairing is not None:
            return pairing
    return stopped(masks, problems[0]) if problems else None
