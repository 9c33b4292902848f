"""Shapes that would train a wrong network: where they are found, stop and name the setting that settles it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.drawn_images import DrawnImage, as_polygon
from filtra_cli.data.discovery.shape_classes import ShapeClasses
from filtra_cli.data.discovery.shape_files import two_formats_error
from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import Shape
from filtra_cli.messages import first_few

_INSIDE_FRACTION = 0.9  # of a shape's area, so that a nucleus that is drawn a little over its cell's edge is inside
# Cells and nuclei of one class make a half of it nested. Objects that merely hide each other make far less.
_NESTED_FRACTION = 1 / 3
_REPEATED_FRACTION = 0.5  # of a shape's area, under a shape of another plane, for the two to be one object
_MAX_CHECKED_IMAGES = 200  # this and the next bound the time of a check that looks only for what is common
_MAX_CHECKED_SHAPES = 2000  # of one image
_MIN_SHAPES_FOR_HULL = 3
_HULL_DRAWS = 99  # so that one scene in a hundred, at most, is refused by chance
_MAX_HULL_RATIO = 0.6  # of the area that so many shapes span on average. A narrow margin without any is usual
_FEW_IMAGES = 3  # fewer are taken for scenes, which are often labelled only in part


class _Overlap(NamedTuple):
    """`fraction` of the area of the shape `inner` lies within `outer`, which is at least as large."""

    inner: Shape
    outer: Shape
    fraction: float


def require_one_format(image: DrawnImage) -> None:
    """Stop if an image has shapes from two formats, which would be drawn twice."""
    paths_by_format = {}
    for drawing, _ in image.layers:
        suffix = drawing.path.suffix.lower().replace(".roi", ".zip")
        if drawing.shapes:
            paths_by_format["json" if "json" in suffix else suffix] = drawing.path
    if len(paths_by_format) > 1:
        first, second, *_ = paths_by_format.values()
        raise two_formats_error(first, second)


def require_few_blank(blank: Sequence[DrawnImage], total: int) -> None:
    """Stop if most images have nothing drawn. Labelling tools list the frames that nobody has opened in that way."""
    if 2 * len(blank) > total:
        names = first_few([image.path for image in blank])
        raise InputError(
            f"{len(blank):,} of {total:,} images have nothing drawn on them: {names}. If they were never labelled, add "
            "--set data.blank_labels=unlabelled. If there is nothing in them, add --set data.blank_labels=empty."
        )


def _overlaps(image: DrawnImage, classes: ShapeClasses) -> tuple[list[Shape], list[_Overlap]]:
    """A sample of an image's objects, and for each that lies in others, its largest overlap with one of them."""
    all_shapes, all_outlines = image.outlines_near(image.whole)
    is_object = np.array([classes.is_foreground(shape) for shape in all_shapes], bool)
    indices = np.flatnonzero(is_object & (shapely.get_dimensions(all_outlines) == 2))
    shapes = [all_shapes[index] for index in indices]
    outlines = all_outlines[indices]
    areas = shapely.area(outlines)
    sample = np.random.default_rng(0).permutation(len(shapes))[:_MAX_CHECKED_SHAPES]

    positions, outer_indices = shapely.STRtree(outlines).query(shapely.centroid(outlines[sample]))
    inner_indices = sample[positions]
    may_be_inside = (inner_indices != outer_indices) & (areas[inner_indices] <= areas[outer_indices])
    largest: dict[int, _Overlap] = {}
    for inner, outer in zip(inner_indices[may_be_inside], outer_indices[may_be_inside], strict=True):
        inner_outline, outer_outline = shapely.make_valid(outlines[[inner, outer]])
        fraction = inner_outline.intersection(outer_outline).area / inner_outline.area if inner_outline.area else 0
        if inner not in largest or fraction > largest[inner].fraction:
            largest[inner] = _Overlap(shapes[inner], shapes[outer], fraction)
    return [shapes[index] for index in sample], list(largest.values())


def require_separate_objects(images: Sequence[DrawnImage], classes: ShapeClasses) -> None:
    """Stop if the objects of a class commonly lie within others: a pixel can belong to only one object."""
    counts: Counter[str | None] = Counter()
    nested: dict[str | None, list[tuple[DrawnImage, _Overlap]]] = {}
    positions = np.linspace(0, len(images) - 1, min(len(images), _MAX_CHECKED_IMAGES)).round().astype(int)
    for position in positions:
        image = images[position]
        shapes, overlaps = _overlaps(image, classes)
        counts.update(map(classes.of, shapes))
        for overlap in overlaps:
            threshold = _REPEATED_FRACTION if _spans_planes(overlap) else _INSIDE_FRACTION
            if overlap.fraction >= threshold:
                nested.setdefault(classes.of(overlap.inner), []).append((image, overlap))
    for name, examples in nested.items():
        if len(examples) > _NESTED_FRACTION * counts[name]:
            image, overlap = examples[0]
            raise InputError(_describe_nesting(image, overlap, classes))


def _spans_planes(overlap: _Overlap) -> bool:
    planes = {overlap.inner.plane, overlap.outer.plane}
    return len(planes) == 2 and None not in planes


def _describe_nesting(image: DrawnImage, overlap: _Overlap, classes: ShapeClasses) -> str:
    where = f"as on {image.path} in {image.layers[0].drawing.path}"
    if _spans_planes(overlap):
        return f"The shapes of several planes lie on each other, {where}. Choose one plane with --plane N."
    inner = classes.of(overlap.inner)
    outer = classes.of(overlap.outer)
    if inner == outer:
        remedy = "Remove one kind from the files, or name a property that tells them apart with --target"
    else:
        remedy = f"Leave one class out with --set data.drop_classes={inner} or --set data.drop_classes={outer}"
    return (
        f"Objects of the class '{inner}' lie within those of '{outer}', {where}, and a pixel can belong to only one "
        f"object. {remedy}. To cut the inner ones out of the outer ones, add --set data.literal=true."
    )


def _hull_areas_by_chance(count: int) -> np.ndarray:
    """The fraction of an image that so many points span, in several draws, if they lie anywhere."""
    points = np.random.default_rng(0).uniform(size=(_HULL_DRAWS, min(count, _MAX_CHECKED_SHAPES), 2))
    return shapely.area(shapely.convex_hull(shapely.multipoints(points)))


def require_whole_scenes_labelled(images: Sequence[DrawnImage], config: DataConfig) -> None:
    """Stop if a scene's shapes lie in one part of it, and are too many for that to be chance (a Monte Carlo test)."""
    is_settled = config.labelled_area or config.background == "none" or config.blank_labels == "empty"
    if is_settled or config.partial or config.literal:
        return
    for image in images:
        is_scene = len(images) < _FEW_IMAGES or image.header.large
        if not is_scene or image.labelled_area is not None:
            continue
        shapes, outlines = image.outlines_near(image.whole)
        if len(shapes) < _MIN_SHAPES_FOR_HULL:
            continue
        whole = as_polygon(image.whole)
        corners = shapely.get_coordinates(shapely.envelope(outlines))
        covered = shapely.multipoints(corners).convex_hull.intersection(whole).area / whole.area
        by_chance = _hull_areas_by_chance(len(shapes))
        if covered < min(by_chance.min(), _MAX_HULL_RATIO * by_chance.mean()):
            raise InputError(
                f"The {len(shapes):,} shapes span only {covered:.0%} of {image.path}. If only that part was labelled, "
                "give its outline with --labelled-area FILE. If there is nothing in the rest, add "
                "--set data.blank_labels=empty."
            )
