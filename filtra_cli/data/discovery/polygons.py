"""Images whose masks are drawn from shapes, a window at a time."""

import math
import os
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import final

import numpy as np
import shapely

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery import shape_checks
from filtra_cli.data.discovery.drawn_images import DrawnImage, as_polygon
from filtra_cli.data.discovery.manifest import Parts, Sample
from filtra_cli.data.discovery.mask_statistics import MaskStatistics, drawn_mask_statistics
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.discovery.shape_classes import (
    BACKGROUND,
    NO_VALUE,
    ShapeClasses,
    drop_classes,
    misspelt_class_warnings,
)
from filtra_cli.data.discovery.shape_files import DrawingReader
from filtra_cli.data.discovery.shape_matching import Matcher
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.errors import InputError
from filtra_cli.io.angles import angle_from_table
from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.images.box import Box
from filtra_cli.io.masks.values import Mask
from filtra_cli.io.shapes.base import AREA, Drawing, Shape
from filtra_cli.io.shapes.placing import rasterize_outlines
from filtra_cli.messages import WarningLog, first_few


def _literal_splits(images: list[DrawnImage]) -> dict[Parts, str]:
    """Each image's split as earlier releases had it: folders count only if each image is in one with a split's name."""
    splits = {}
    for image in images:
        folders = [name.lower() for name in image.sample.image[:-1]]
        splits[image.sample.image] = next((SPLIT_NAMES[name] for name in folders if name in SPLIT_NAMES), "")
    if "train" in splits.values() and "" not in splits.values():
        return splits
    return dict.fromkeys(splits, "train")


def _listed_splits(images: list[DrawnImage]) -> dict[Parts, str]:
    """The splits that YOLO's or VOC's lists give. Lists that leave nothing to train on do not count."""
    splits = {}
    for image in images:
        for drawing, _ in image.layers:
            if drawing.split:
                splits[image.sample.image] = drawing.split
    return splits if "train" in splits.values() and len(set(splits.values())) > 1 else {}


@final
class DrawnSource(SceneSource):
    """Images with shapes. With `objects`, each shape is an instance.

    Attributes:
        classes: The names of the classes, with any background first.
        coding: Their values in the masks of a new run.
    """

    def __init__(self, root: Path, config: DataConfig, objects: bool) -> None:
        super().__init__(root, config)
        samples = self.declared or [Sample(parts) for parts in self._find_images()]
        images = [DrawnImage(sample, Path(self._path(sample.image)), config) for sample in samples]
        log = WarningLog()
        drawings = self._lay_labels(images, objects, log)
        if config.labelled_area:
            self._lay(self._area_drawings(Path(config.labelled_area)), images, log)
        self._label_files = sorted({str(drawing.path) for drawing in drawings})
        for drawing in drawings:
            for path in (drawing.path, *drawing.companions):
                self._unskip(path)

        labelled = self._labelled_images(images)
        shapes = [shape for drawing in self._naming_classes(drawings, images) for shape in drawing.shapes]
        self._classes = ShapeClasses(shapes, config, objects, self.warnings)
        self.classes = self._classes.names
        self.coding = self._classes.coding
        if config.angle_column and all(math.isnan(shape.angle) for shape in shapes):
            raise InputError(
                f"No polygon has an angle in '{config.angle_column}'. Only a feature's properties can hold one."
            )
        if objects and not config.literal:
            shape_checks.require_separate_objects(labelled, self._classes)
        shape_checks.require_whole_scenes_labelled(labelled, config)

        keys = self.add_samples(self._samples(labelled, images, drawings))
        self._images = dict(zip(keys, labelled, strict=True))
        self.warnings += log.lines()

    # Laying the shapes on the images

    def _lay_labels(self, images: list[DrawnImage], objects: bool, log: WarningLog) -> list[Drawing]:
        """Read the shapes, lay them on the images, and return their drawings."""
        config = self.config
        reader = DrawingReader(config, objects, self.warnings)
        images_by_source: dict[Path, list[DrawnImage]] = {}
        is_declared = self.declared is not None and not config.labels
        if is_declared:
            for image in images:
                for parts in image.sample.label_files:
                    images_by_source.setdefault(Path(self._path(parts)), []).append(image)
        if not images_by_source:
            images_by_source = {Path(config.labels or self.root): images}
            is_declared = False

        drawings_by_source = {source: reader.read(source) for source in images_by_source}
        all_drawings = [drawing for drawings in drawings_by_source.values() for drawing in drawings]
        self.warnings += misspelt_class_warnings(all_drawings, config)
        drop_classes(all_drawings, config.drop_classes)
        for source, drawings in drawings_by_source.items():
            if is_declared:
                self._lay_as_declared(drawings, images_by_source[source], log)
            else:
                self._lay(drawings, images, log)
        for image in images:
            shape_checks.require_one_format(image)
        return all_drawings

    def _lay(self, drawings: list[Drawing], images: list[DrawnImage], log: WarningLog) -> None:
        orphans = Matcher(images, self.root, log).lay(drawings)
        if orphans:
            self.warnings.append(
                f"The polygons for {len(orphans):,} image(s) that are not there are left out: {first_few(orphans)}."
            )

    def _lay_as_declared(self, drawings: list[Drawing], images: list[DrawnImage], log: WarningLog) -> None:
        """A manifest's file is for the images in its rows, whatever its name, unless it lists many images."""
        matcher = Matcher(images, self.root, log)
        if len({drawing.image for drawing in drawings}) > 1:
            matcher.lay(drawings)
            return
        for drawing in drawings:
            matcher.lay_on_all(drawing)

    def _area_drawings(self, path: Path) -> list[Drawing]:
        """The drawings of `--labelled-area`, in which every shape outlines a labelled part."""
        without_classes = replace(self.config, target="none", angle_column=None)
        drawings = DrawingReader(without_classes, False, self.warnings).read(path)
        for drawing in drawings:
            drawing.shapes = [Shape(shape.outline, role=AREA, plane=shape.plane) for shape in drawing.shapes]
        return drawings

    def _naming_classes(self, drawings: list[Drawing], images: list[DrawnImage]) -> list[Drawing]:
        """The drawings whose shapes make the classes: those that lie on an image, or with `data.literal` all."""
        laid = {id(drawing) for image in images for drawing, _ in image.layers}
        return [drawing for drawing in drawings if id(drawing) in laid or self.config.literal]

    def _unskip(self, path: Path) -> None:
        """A file of labels among the images was listed as no image."""
        self.skipped.pop(os.path.join(self.root, os.path.relpath(path, self.root)), None)
        self.skipped.pop(str(path), None)

    # Filling the manifest

    def _labelled_images(self, images: list[DrawnImage]) -> list[DrawnImage]:
        """The images to learn from. The others are entered as skipped."""
        config = self.config
        listed = [image for image in images if image.layers]
        if config.labelled_area:
            labelled = [image for image in listed if image.labelled_area is not None]
        elif config.blank_labels == "empty":  # YOLO needs no file for an image without objects
            folders = {image.path.parent for image in listed}
            labelled = [image for image in images if image.path.parent in folders]
        elif config.blank_labels == "unlabelled" or config.partial:
            labelled = [image for image in listed if not image.is_blank]
        else:
            labelled = listed
            if not config.literal and config.background != "none":
                blank = [image for image in listed if image.is_blank]
                shape_checks.require_few_blank(blank, len(listed))
        if not labelled:
            raise InputError(f"No image in {self.root} has anything drawn on it.")
        kept = set(labelled)
        for image in images:
            if image not in kept:
                self._skip(image.sample.image, "an image without polygons")
        return labelled

    def _samples(self, labelled: list[DrawnImage], images: list[DrawnImage], drawings: list[Drawing]) -> list[Sample]:
        """The manifest's rows for the labelled ones of the images."""
        splits = _literal_splits(images) if self.config.literal else _listed_splits(labelled)
        real_root = os.path.realpath(self.root)
        parts_by_path = {}
        for path in {drawing.path for drawing in drawings}:
            real_path = os.path.join(os.path.realpath(path.parent), path.name)
            parts_by_path[path] = tuple(os.path.relpath(real_path, real_root).split(os.sep))

        samples = []
        for image in labelled:
            paths = dict.fromkeys(drawing.path for drawing, _ in image.layers)
            label_files = tuple(parts_by_path[path] for path in paths if path in parts_by_path)
            samples.append(image.sample._replace(split=splits.get(image.sample.image), label_files=label_files))
        return samples

    # What a source offers

    def header(self, image: str) -> windows.Header:
        return self._images[image].header

    def files(self) -> list[str]:
        return [*super().files(), *self._label_files]

    def _window(self, key: str) -> tuple[DrawnImage, Box]:
        """The image that a key stands for, and the part of it."""
        image_key, box = self.where(key)
        image = self._images[image_key]
        return image, box or image.whole

    def classes_in(self, key: str) -> set[str]:
        image, box = self._window(key)
        return {self._classes.of(shape) or BACKGROUND for shape in image.shapes_in(box)} - {BACKGROUND}

    def _labelled(self, image: str, whole: Box) -> Box | None:
        if self.config.background == "none" and not self._images[image].shapes_in(whole):
            return None
        area = self._images[image].labelled_area
        if area is None:
            return whole
        window = as_polygon(whole)
        if not area.intersects(window):
            return None
        part = window if area.contains(window) else area.intersection(window)
        if not part.area:
            return None
        left, top, right, bottom = part.bounds
        return Box(int(top), int(left), math.ceil(bottom), math.ceil(right))

    def label_checksum(self) -> int:
        """It covers the shapes as they lie on the images, and so not how their files are formatted."""
        checksum = 0
        for key in sorted(self.paths):
            image = self._images[key]
            shapes, outlines = image.outlines_near(image.whole)
            meanings = [(shape.label, shape.role, shape.angle) for shape in shapes]
            checksum = zlib.crc32(repr(meanings).encode(), checksum)
            checksum = zlib.crc32(b"".join(shapely.to_wkb(outlines, byte_order=1)), checksum)
        return checksum

    def mask(self, key: str, image: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        """The code of a pixel is 0 outside all shapes, then a shape's number, and last that of an unknown pixel."""
        drawn_image, box = self._window(key)
        nearby_shapes, outlines = drawn_image.outlines_near(box)
        indices = [index for index, shape in enumerate(nearby_shapes) if shape.role != AREA]
        shapes = [nearby_shapes[index] for index in indices]
        codes = rasterize_outlines(outlines[indices], box, drawn_image.line_width)

        unknown_code = len(shapes) + 1
        if drawn_image.labelled_area is not None:
            in_area = rasterize_outlines(np.array([drawn_image.labelled_area]), box, line_width=0)
            codes[in_area == 0] = unknown_code
        no_data_mask = None if image is None else image.no_data_mask()
        if no_data_mask is not None:
            codes[no_data_mask] = unknown_code

        values = self._classes.values(spec)
        undrawn_value = NO_VALUE if self.config.background == "none" else values.get(BACKGROUND, NO_VALUE)
        shape_values = [values.get(self._classes.of(shape), NO_VALUE) for shape in shapes]
        numbers = np.array([undrawn_value, *shape_values, NO_VALUE])
        angles = np.array([math.nan, *(angle_from_table(shape.angle, self.config) for shape in shapes), math.nan])
        run_has_colours = spec is not None and spec.masks is not None and spec.masks.space == "colour"
        colours = numbers if run_has_colours else None
        counts = np.bincount(codes.ravel(), minlength=len(numbers))
        return Mask(self.name(key), codes, np.where(counts, numbers, NO_VALUE), counts, colours, False, angles=angles)

    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        return drawn_mask_statistics(masks, self.config, self.coding, self.classes)
