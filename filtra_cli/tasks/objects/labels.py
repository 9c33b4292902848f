"""Objects from masks, polygons or a table of dots or boxes. A table may also give each an angle and a class."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple, final

import numpy as np

from filtra_cli.config.datasets import DataSpec, ObjectRules
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.discovery.base import Source, Untrainable, progress
from filtra_cli.data.discovery.pairs import NoMasks
from filtra_cli.data.labels import Description
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.points import Point
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.tasks.objects import few_labels, pixel_codes
from filtra_cli.tasks.objects.marks import MarkedSource
from filtra_cli.tasks.objects.numbering import MaskObjects, mask_objects
from filtra_cli.tasks.objects.pixel_codes import ANGLE_COLUMN, CLASS_COLUMN
from filtra_cli.tasks.objects.points import Placement, place, points_beside_masks, points_within, unused_row_warnings
from filtra_cli.tasks.objects.sizing import object_sizes, rules_for
from filtra_cli.tasks.shared.mask_labels import MaskLabels

_MIN_AREA_SIDE = 4  # in widths of the usual object. The edges of smaller areas cut many objects


class _ObjectStatistics(NamedTuple):
    train_sizes: np.ndarray  # the `object_sizes` of the training objects
    classes: np.ndarray  # the class index of every object, or NaN
    placements: list[Placement]  # of the table's points, for each mask
    unnumbered_masks: int  # those whose objects are their connected components
    from_polygons: bool


@final
class ObjectLabels(MaskLabels):
    counted = "objects"
    keeps_instances = True

    def __init__(self, config: DataConfig) -> None:
        super().__init__(config)
        self._points: dict[str, list[Point]] = {}  # from the table, by the key of their image
        self._has_unused_table = False

    def open(self, path: Path) -> Source:
        try:
            return super().open(path)
        except NoMasks:
            if not self.config.labels:
                raise
        self.source = MarkedSource(path, self.config)
        self._points = self.source.points
        self.source.cut()
        return self.source

    def labels_file(self) -> str | None:
        return None if self._has_unused_table else self.config.labels

    def _dot_radius(self, spec: DataSpec | None = None) -> float:
        """0 unless the labels are dots."""
        return self.source.dot_radius(spec) if isinstance(self.source, MarkedSource) else 0.0

    def read_table(self, path: Path) -> None:
        """Beside masks, a table adds only angles and classes. So a run on dots can be scored on masks."""
        if self.config.angle_column or self.config.target:
            self._points = points_beside_masks(path, self.source)
        else:
            self._has_unused_table = True

    # Statistics

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        if self._has_unused_table:
            raise InputError(
                "The images have masks, so name the table's column of angles with --angle-column, or of classes with "
                "--target. To learn from its dots or boxes alone, give --data the folder of images."
            )
        masks = self.mask_statistics(statistics)
        if masks.background < 0 or masks.classes[0] != "background":
            raise InputError("The masks have no background, so no objects. Name its value with data.background.")
        spec = replace(spec, masks=masks.coding, classes=self._class_names(masks.classes))
        spec = replace(spec, channel_suffixes=self.source.config.channel_suffixes)
        objects = self._object_statistics(list(statistics.positions), set(train), spec)
        if not len(objects.train_sizes):
            raise Untrainable(f"The training masks of {self.config.path} hold no objects.")
        if objects.from_polygons and len(masks.classes) == 2:  # so that the run can also be scored on numbered masks
            spec = replace(spec, masks=replace(masks.coding, rule="nonzero"))

        if dot_radius := self._dot_radius():  # which follows data.object_size
            rules = replace(rules_for(objects.train_sizes, None), dot_radius=dot_radius)
            object_width = 2 * dot_radius / few_labels.DOT_FRACTION
        else:
            rules = rules_for(objects.train_sizes, self.config.object_size)
            object_width = float(np.median(objects.train_sizes[:, 0]))
        image_side = float(np.median(np.maximum(statistics.facts["height"], statistics.facts["width"])))
        spec = replace(spec, objects=rules, size=self._crop_side(rules, image_side))
        warnings = [
            *masks.warnings,
            *unused_row_warnings(self._all_points(), objects.placements, self.config.labels),
            *self._reading_warnings(objects, spec),
            *self._size_warnings(object_width, image_side, rules),
        ]
        counts = {"object": len(objects.classes)}
        if len(spec.classes) > 1:
            counts = {name: int((objects.classes == index).sum()) for index, name in enumerate(spec.classes)}
        facts = {"objects": len(objects.classes), "object_size": object_width, "shrink": rules.shrink}
        return Description(spec, counts, warnings, facts)

    def _all_points(self) -> list[Point]:
        return list(chain.from_iterable(self._points.values()))

    @cached_property
    def _has_table_classes(self) -> bool:
        return any(point.label for point in self._all_points())

    def _class_names(self, mask_classes: Sequence[str]) -> tuple[str, ...]:
        """Those of the table, or else those of the masks after the background. A single class is called "object"."""
        table_classes = sorted({point.label for point in self._all_points() if point.label})
        names = table_classes or mask_classes[1:]
        return tuple(names) if len(names) > 1 else ("object",)

    def _object_statistics(self, keys: list[str], train: set[str], spec: DataSpec) -> _ObjectStatistics:
        assert spec.masks is not None
        train_sizes = [np.empty((0, 3))]
        classes: dict[str, np.ndarray] = {}
        placements = []
        unnumbered_masks = 0
        from_polygons = False
        for key in progress(keys, len(keys)):
            objects = mask_objects(self.source.mask(key), spec.masks)
            placement = place(self._points_of(key), objects.ids)
            placements.append(placement)
            image, box = self.source.where(key)
            if box is None or self.source.header(image).large:
                classes[key] = self._object_table(objects, placement, spec)[1:, CLASS_COLUMN]
            elif image not in classes:  # an object that lies in several areas counts once
                whole = mask_objects(self.source.mask(image), spec.masks)
                whole_placement = place(self._points_of(image), whole.ids)
                classes[image] = self._object_table(whole, whole_placement, spec)[1:, CLASS_COLUMN]
            unnumbered_masks += objects.from_components
            from_polygons = not np.isscalar(objects.angles)
            if key in train:
                train_sizes.append(object_sizes(objects.ids, objects.last_id))
        return _ObjectStatistics(
            np.concatenate(train_sizes),
            np.concatenate(list(classes.values())),
            placements,
            unnumbered_masks,
            from_polygons,
        )

    def _crop_side(self, rules: ObjectRules, image_side: float) -> int:
        """In the image's own pixels. `data.size` and `data.max_size` are at the working resolution."""
        if self.config.size:
            return self.config.size * rules.shrink
        return min(self.config.max_size * 2**rules.more_levels * rules.shrink, int(image_side))

    def _reading_warnings(self, objects: _ObjectStatistics, spec: DataSpec) -> list[str]:
        warnings = []
        if objects.unnumbered_masks:
            warnings.append(
                f"{objects.unnumbered_masks:,} mask(s) have no number for each object, so each connected part is one "
                "object. Objects that touch there are learned, and scored, as one."
            )
        if len(spec.classes) > 1 and not self.config.target and not objects.from_polygons:
            warnings.append("The mask values are read as classes of objects. If not, add --set data.masks=instances.")
        return warnings

    def _size_warnings(self, object_width: float, image_side: float, rules: ObjectRules) -> list[str]:
        warnings = []
        if self.source.areas and image_side < _MIN_AREA_SIDE * object_width:
            warnings.append("The areas are small for these objects, and cut many of them. Raise data.area_size.")
        if rules.dot_radius and not self.config.object_size:
            warnings.append(
                f"The objects around the dots seem {object_width:.0f} pixels wide. data.object_size sets that."
            )
        if rules.shrink > 1:
            warnings.append(
                f"The usual object is {object_width:.0f} pixels wide, so the network works at 1/{rules.shrink} of the "
                "resolution. data.object_size changes this."
            )
        return warnings

    # The labels of one image or area

    def _points_of(self, key: str) -> list[Point]:
        image, box = self.source.where(key)
        points = self._points.get(image, [])
        return points if box is None else points_within(points, box)

    def _object_table(self, objects: MaskObjects, placement: Placement, spec: DataSpec) -> np.ndarray:
        """A row for each id, from 0: the object's angle and its class index, or NaN where it has none."""
        table = np.full((objects.last_id + 1, 2), np.nan, np.float32)
        table[:, ANGLE_COLUMN] = objects.angles
        if not self._has_table_classes:
            # A mask counts the background as class 0.
            table[1:, CLASS_COLUMN] = np.minimum(objects.classes[1:] - 1, len(spec.classes) - 1)

        class_indices = {name: index for index, name in enumerate(spec.classes)}
        for object_id, point in placement.by_id.items():
            table[object_id, ANGLE_COLUMN] = point.angle
            if len(spec.classes) == 1:
                table[object_id, CLASS_COLUMN] = 0
            elif point.label in class_indices:
                table[object_id, CLASS_COLUMN] = class_indices[point.label]
            elif point.label:
                raise InputError(f"{self.config.labels}, line {point.line}: the network has no class '{point.label}'.")
        return table

    def _read(self, key: str, spec: DataSpec) -> tuple[Scaled, np.ndarray, np.ndarray]:
        """An image, its label image and its table of objects."""
        assert spec.masks is not None
        [(scaled, mask)] = self.source.pairs([key], spec)
        objects = mask_objects(mask, spec.masks)
        placement = place(self._points_of(key), objects.ids)
        return scaled, objects.ids, self._object_table(objects, placement, spec)

    def store(self, scenes: Scenes, key: str) -> ImageData:
        scaled, ids, table = self._read(key, scenes.spec)
        shrink = scenes.spec.objects.shrink
        codes = pixel_codes.encode(ids, shrink)
        if dot_radius := self._dot_radius(scenes.spec):
            codes = few_labels.around_dots(codes, dot_radius)
        users_test_set = self.source.part("test") or self.source.part("val")  # which is taken to be fully drawn
        if self.config.partial and key not in users_test_set:
            codes = few_labels.partly_drawn(codes, shrink)
        scenes.append(scaled, codes, table)
        return scaled.image

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        from filtra_cli.tasks.objects.plots import draw_labels

        examples = (self._read(key, spec) for key in self.example_keys())
        draw_labels(examples, self.source, spec, self.config.period, path)
