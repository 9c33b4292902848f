"""What the values of masks stand for: one class each, or one object each. If they fit both, it stops."""

from typing import NamedTuple

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.data.discovery.masks.blurring import blurred_coding, rim_warnings
from filtra_cli.data.discovery.masks.value_set import ValueSet
from filtra_cli.errors import InputError

_WHITES = {1, 255, 65535}
_MAX_CLASSES_IN_ONE_PIECE = 32  # more values of one piece each are hardly organs or parts
_MIN_OBJECTS = 8  # in some mask, if nothing else shows that values of one piece each are objects
_MIN_COUNTED_OBJECTS = 4  # in some mask, since 1, 2 and 3 are as often classes
_ONE_PIECE_FRACTION = 0.85  # of the values. An object that lies under another is cut in two
_ALIKE_AREA_RATIO = 3  # of the largest to the smallest mean area. Numbers fall on objects regardless of their size
_NESTED_FRACTION = 0.25  # of the values that lie inside another. With a nucleus in every cell it is a half


class Reading(NamedTuple):
    """`instances` says that each value is one object. `refusal` is why no network may be trained on this reading."""

    coding: MaskCoding
    instances: bool = False
    refusal: str | None = None


def _are_counted_up(values: ValueSet) -> bool:
    """Whether each mask has the numbers from 1 to some count, which varies."""
    counts = values.tally.value_counts - {0}
    return values.tally.numbered and len(counts) > 1 and max(counts) >= _MIN_COUNTED_OBJECTS


def _are_one_piece_each(values: ValueSet) -> bool:
    pieces = values.tally.pieces
    return pieces[True] >= _ONE_PIECE_FRACTION * pieces.total()


def _are_alike_in_area(values: ValueSet) -> bool:
    masks = values.counts("masks")
    mean_areas = [values.pixels[value] / masks[value] for value in values.drawn]
    return max(mean_areas) <= _ALIKE_AREA_RATIO * min(mean_areas)


def _are_too_many_for_classes(values: ValueSet) -> bool:
    return len(values.drawn) > _MAX_CLASSES_IN_ONE_PIECE


def _fit_objects(values: ValueSet) -> bool:
    """Whether each value may be one object."""
    most_in_a_mask = max(values.tally.value_counts)
    if values.objects:  # the user expects them, and they may lie across each other
        pieces = values.tally.pieces
        counted_up = _are_counted_up(values) and pieces[True] >= pieces[False]
        return counted_up or _are_too_many_for_classes(values) or (_are_one_piece_each(values) and most_in_a_mask > 1)
    are_enough = most_in_a_mask >= _MIN_OBJECTS or _are_counted_up(values) or _are_too_many_for_classes(values)
    return are_enough and _are_one_piece_each(values)


def _also_fit_classes(values: ValueSet) -> bool:
    """Whether values that may be objects may as well be classes of one piece each, as organs are."""
    return not (_are_counted_up(values) or _are_too_many_for_classes(values) or _are_alike_in_area(values))


def _may_be_few_objects(values: ValueSet) -> bool:
    """Whether values that are too few to be surely objects look like them all the same, as six wells of a plate do."""
    are_enough = max(values.tally.value_counts) >= _MIN_COUNTED_OBJECTS
    return are_enough and values.tally.numbered and _are_one_piece_each(values) and _are_alike_in_area(values)


def _are_objects(values: ValueSet) -> bool | None:
    """`None` if the values may be objects or classes, and the user has not said which."""
    if values.config.masks != "auto":
        return values.config.masks == "instances"
    if values.tally.by_object:
        return True
    fit_objects = _fit_objects(values)
    if values.objects or values.config.literal:
        return fit_objects
    is_ambiguous = _also_fit_classes(values) if fit_objects else _may_be_few_objects(values)
    return None if is_ambiguous else fit_objects


def _as_objects(values: ValueSet) -> MaskCoding:
    has_no_background = values.background not in values.pixels and values.config.background is None
    if has_no_background and not values.config.literal:
        raise InputError(
            f"The values of {values.tally.names[0]} number objects, and none is 0. Name the background's value, as in "
            "--set data.background=1. If objects fill the images, pass --set data.background=0."
        )
    values.background = max(0, values.background)
    if values.objects:
        values.ignore_the_usual()
    foreground = 0 if values.background else 255
    return values.coding("nonzero", (values.background, foreground))


def _is_black_and_white(values: ValueSet) -> bool:
    """Whether each mask has 0 and one white. Some may be saved as 0 and 1, and some as 0 and 255."""
    has_one_white_each = len(values.drawn) == 1 or max(values.tally.value_counts) == 1
    has_colours = values.space == "colour" or values.has_coloured_palette()
    is_on_black = values.background == 0 and 0 in values.kept
    return values.drawn <= _WHITES and has_one_white_each and is_on_black and not has_colours


def _as_classes(values: ValueSet) -> MaskCoding:
    values.ignore_the_usual()
    if values.config.masks == "auto" and _is_black_and_white(values):
        return values.coding("nonzero", (0, max(values.drawn) if len(values.drawn) == 1 else 255))
    if not 2 <= len(values.kept) < IGNORED:
        raise InputError(
            f"The masks in {values.config.path} have {len(values.kept):,} different value(s), and segmentation needs 2 "
            f"to {IGNORED - 1} classes. Save masks without loss; for numbered objects, add --set data.masks=instances."
        )
    values.warnings += rim_warnings(values)
    return values.coding("exact", values.kept)


def _require_not_nested(values: ValueSet) -> None:
    """A cell with its nucleus painted over it would be learned, and scored, with a hole."""
    drawn = values.drawn
    enclosures = {pair: count for pair, count in values.tally.enclosures(values.space).items() if set(pair) <= drawn}
    masks = values.counts("masks")
    if sum(enclosures.values()) < _NESTED_FRACTION * sum(masks[value] for value in drawn):
        return
    inner, outer = max(enclosures, key=enclosures.__getitem__)
    raise InputError(
        f"In {values.mask_with(inner)} and others, the value {values.name(inner)} lies inside {values.name(outer)}, "
        "whose objects would lose those pixels. Give masks of the outer or of the inner objects alone. To learn them "
        "as they are, pass --set data.masks=classes or --set data.masks=instances."
    )


def read_values(values: ValueSet) -> Reading:
    """The one way in which the values stand for classes or objects."""
    if not values.drawn:
        raise InputError(f"The masks in {values.config.path} hold nothing but background.")
    is_inferred = values.config.masks == "auto"
    blurred = blurred_coding(values) if is_inferred else None
    if blurred is not None:
        return Reading(blurred)
    instances = _are_objects(values)
    if instances is None:
        refusal = (
            f"The values of {values.mask_with(max(values.drawn))} are one piece each, and may be classes or number "
            "objects. Say which, with --set data.masks=classes or --set data.masks=instances."
        )
        return Reading(_as_classes(values), refusal=refusal)
    coding = _as_objects(values) if instances else _as_classes(values)
    if values.objects and is_inferred and not values.config.literal:
        _require_not_nested(values)
    return Reading(coding, instances)
