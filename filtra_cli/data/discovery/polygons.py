"""Images whose masks are drawn from polygons, a window at a time."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from filtra_cli.config.datasets import IGNORED, DataSpec, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.folders import split_folder
from filtra_cli.data.discovery.mask_statistics import MaskStatistics, drawn_mask_statistics
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.discovery.shape_files import image_of, read_drawings
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.angles import angle_from_table
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.values import Mask
from filtra_cli.io.shapes.base import AREA, CROWD, IGNORE, Drawing, Shape
from filtra_cli.io.shapes.placing import LINE_WIDTH, PlacedShapes, Placer, rasterize_outlines
from filtra_cli.messages import WarningLog, first_few


class DrawnSource(SceneSource):
    def __init__(self, root: Path, config: DataConfig, objects: bool) -> None:
        super().__init__(root, config)
        found, self.objects, self._notes = self._find_images(), objects, WarningLog()
        self._width, self._placed = config.line_width or LINE_WIDTH, dict[str, list[PlacedShapes]]()
        splits = {split_folder(parts) for parts in found}
        by_folder = "train" in splits and None not in splits
        keys = [self._add(parts, (by_folder and split_folder(parts)) or "train", "") for parts in found]
        drawings, names = read_drawings(Path(config.labels or root), config, objects), Names(found)
        self._label_files = sorted({str(drawing.path) for drawing in drawings})
        self._place(drawings, names, keys)
        labelled = set(self._placed)
        if config.labelled_area:
            plain = replace(config, target="none", angle_column=None)
            bounds = read_drawings(Path(config.labelled_area), plain, False)
            self._place(
                [replace(d, shapes=[Shape(s.outline, role=AREA) for s in d.shapes]) for d in bounds], names, keys
            )
        self._bounds = {key: self._area(key) for key in self._placed}
        if config.labelled_area:
            labelled = {key for key, area in self._bounds.items() if area is not None}
        for key in sorted(set(keys) - labelled):
            self.skipped[self.paths.pop(key)] = "an image without polygons"
            self.parts = {split: {k: v for k, v in part.items() if k != key} for split, part in self.parts.items()}
        for path in self._label_files:
            self.skipped.pop(path, None)
        self._name_classes([shape for drawing in drawings for shape in drawing.shapes])
        if config.angle_column and all(math.isnan(s.angle) for d in drawings for s in d.shapes):
            raise InputError(f"No polygon has an angle in '{config.angle_column}'. Only GeoJSON's properties hold one.")
        self.warnings += self._notes.lines()

    def _place(self, drawings: list[Drawing], names: Names, keys: list[str]) -> None:
        """GeoJSON that is named after no image is for all those that it lies on."""
        orphans, placed = [], 0
        for drawing in drawings:
            number, placer = image_of(drawing, names), Placer(drawing)
            self._notes.add(str(drawing.path), dict.fromkeys(drawing.file_warnings))
            mapped = drawing.system is not None and self.header(keys[0]).geometry.to_map is not None
            if number is None and (drawing.image is not None or not (mapped or len(keys) == len(drawings) == 1)):
                orphans.append(drawing.image or drawing.path.name)
                continue
            wanted = keys if number is None else [keys[number]]
            hits = [key for key in wanted if self._lay(placer, key, several=len(wanted) > 1)]
            if not hits and (len(drawings) == 1 or number is not None):
                raise placer.missed(self.header(wanted[0]), Path(self.paths[wanted[0]]))
            orphans, placed = orphans + [drawing.path.name] * (not hits), placed + len(hits)
        if not placed:
            raise InputError(
                f"The polygons are for {first_few(orphans)}, but {self.root} has {first_few(keys)}. "
                "A file of polygons that are in pixels needs the name of its image."
            )
        if orphans:
            self.warnings.append(
                f"The polygons for {len(orphans):,} image(s) that are not there are left out: {first_few(orphans)}."
            )

    def _lay(self, placer: Placer, key: str, several: bool) -> bool:
        drawing, image = placer.drawing, self.header(key)
        whole, finest = Box(0, 0, *image.shape), np.rint(np.multiply(image.shape, image.geometry.zoom[::-1]))
        if drawing.size and (finest != drawing.size).any():
            raise InputError(
                "{} was drawn on an image {} high and {} wide, but {} is {:.0f} by {:.0f}. Give the image that was "
                "labelled.".format(drawing.path, *drawing.size, self.paths[key], *finest)
            )
        for reading in placer.readings(image, Path(self.paths[key])):
            near = reading.near(whole)
            if (len(near) or not (drawing.shapes or several)) and not (several and reading.how == "pixels"):
                self._placed.setdefault(key, []).append(reading)
                file_warnings = [f"coordinates that are read as {reading.how}"] * (drawing.image is None)
                file_warnings += ["shapes outside the image, which are left out"] * (
                    len(near) < len(drawing.shapes) and not several
                )
                if (shapely.get_dimensions(placer.outlines[near]) < 2).any():
                    file_warnings.append(
                        f"points or lines, which are drawn {self._width:g} pixels wide; data.line_width sets that"
                    )
                self._notes.add(str(drawing.path), file_warnings)
                return True
        return False

    def _shapes(self, image: str, box: Box) -> tuple[list[Shape], np.ndarray]:
        """Those near a window, and their outlines in pixels."""
        near = [(placed, placed.near(box, self._width)) for placed in self._placed[image]]
        shapes = [placed.shapes[number] for placed, numbers in near for number in numbers]
        return shapes, np.concatenate([placed.in_pixels(numbers) for placed, numbers in near])

    def _area(self, image: str) -> Any:
        """The part of an image that was labelled, in pixels; or `None` for all. A notice tells if that is doubtful."""
        whole = Box(0, 0, *self.header(image).shape)
        (shapes, outlines), frame = self._shapes(image, whole), shapely.box(0, 0, *whole.shape[::-1])
        if (marked := np.array([shape.role == AREA for shape in shapes], bool)).any():
            area = shapely.union_all(shapely.make_valid(outlines[marked])).intersection(frame)
            shapely.prepare(area)
            return area if area.area else None
        if shapes and (len(self.paths) < 3 or self.header(image).large) and not self.config.labelled_area:
            corners = shapely.bounds(outlines)[:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 2)
            share = shapely.multipoints(corners).convex_hull.intersection(frame).area / frame.area
            if share < 0.6 * len(shapes) / (len(shapes) + 4) and self.config.background != "none":
                self.warnings.append(
                    f"The polygons span only {share:.0%} of {self.paths[image]}, and all the rest is learned as "
                    "background. If only a part was labelled, give that part's outline with --labelled-area FILE."
                )
        return None

    def _name_classes(self, shapes: list[Shape]) -> None:
        self._ignored = set((self.config.ignore or "").split(",")) - {""}
        labels = {shape.label for shape in shapes if shape.role not in (AREA, IGNORE)} - self._ignored
        names, sparse = sorted(labels - {"", "background", self.config.background}), self.config.background == "none"
        if names and "" in labels:
            self.warnings.append("Some polygons have no class, where others have one. Their pixels are ignored.")
        self._unnamed = None if names else "foreground"
        self.classes = ("background",) * (not sparse or "background" in labels) + tuple(names or ["foreground"])
        if not 2 <= len(self.classes) < IGNORED:
            raise InputError(
                f"The polygons have {len(self.classes):,} class(es), with any background, and 2 to {IGNORED - 1} are "
                "needed. Name the property that has the class with --target."
            )
        first = int(self.classes[0] != "background")
        values = (0, 255) if (first, len(self.classes)) == (0, 2) else tuple(range(first, first + len(self.classes)))
        self.coding = MaskCoding("grey", "exact", values)

    def _class_of(self, shape: Shape) -> str | None:
        if shape.role in (AREA, IGNORE) or shape.label in self._ignored or (shape.role == CROWD and self.objects):
            return None
        return "background" if shape.label == self.config.background else shape.label or self._unnamed

    def classes_in(self, key: str) -> set[str]:
        image, box = self.where(key)
        near = ((p, p.near(box or Box(0, 0, *self.header(image).shape))) for p in self._placed[image])
        return {self._class_of(p.shapes[n]) or "background" for p, numbers in near for n in numbers} - {"background"}

    def _labelled(self, image: str, whole: Box) -> Box | None:
        if self.config.background == "none" and not any(len(placed.near(whole)) for placed in self._placed[image]):
            return None
        if (area := self._bounds[image]) is None:
            return whole
        if not area.intersects(frame := shapely.box(whole.left, whole.top, whole.right, whole.bottom)):
            return None
        part = frame if area.contains(frame) else area.intersection(frame)
        left, top, right, bottom = part.bounds
        return Box(int(top), int(left), math.ceil(bottom), math.ceil(right)) if part.area else None

    def files(self) -> list[str]:
        return [*super().files(), *self._label_files]

    def label_checksum(self) -> int:
        """It covers the shapes as they lie on the images, and so not how their files are formatted."""
        checksum = 0
        for image in sorted(self.paths):
            shapes, outlines = self._shapes(image, Box(0, 0, *self.header(image).shape))
            meanings = [(shape.label, shape.role, shape.angle) for shape in shapes]
            checksum = zlib.crc32(repr(meanings).encode(), checksum)
            checksum = zlib.crc32(b"".join(shapely.to_wkb(outlines, byte_order=1)), checksum)
        return checksum

    def _values(self, spec: DataSpec | None) -> dict[str | None, int]:
        """Each class's value in the masks of a run. One that has a single class takes any single class for it."""
        if spec is None or spec.masks is None:
            return {None: -1, **dict(zip(self.classes, self.coding.values, strict=True))}
        values, names = spec.masks.values, ("background",) * self.objects + spec.classes
        if len(names) == 2 and names[0] == "background" and (len(self.classes) == 2 or self.objects):
            return {None: -1, **dict.fromkeys(self.classes, values[1]), "background": values[0]}
        if unknown := sorted(set(self.classes) - {*names, "background"}):
            raise InputError(f"The polygons have the class {first_few(unknown)}, which the network was not trained on.")
        return {None: -1, **dict(zip(names, values, strict=False))}

    def mask(self, key: str, image_data: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        image, box = self.where(key)
        box, values = box or Box(0, 0, *self.header(image).shape), self._values(spec)
        shapes, outlines = self._shapes(image, box)
        drawn = [number for number, shape in enumerate(shapes) if shape.role != AREA]
        codes, shapes = rasterize_outlines(outlines[drawn], box, self._width), [shapes[number] for number in drawn]
        if (area := self._bounds[image]) is not None:
            codes[rasterize_outlines(np.array([area]), box, 0) == 0] = len(shapes) + 1
        if image_data is not None and (no_data_mask := image_data.no_data_mask()) is not None:
            codes[no_data_mask] = len(shapes) + 1
        rest = -1 if self.config.background == "none" else values.get("background", -1)
        numbers = np.array([rest, *(values.get(self._class_of(shape), -1) for shape in shapes), -1])
        angles = np.array([math.nan, *(angle_from_table(shape.angle, self.config) for shape in shapes), math.nan])
        colours = numbers if spec and spec.masks and spec.masks.space == "colour" else None
        counts = np.bincount(codes.ravel(), minlength=len(numbers))
        return Mask(self.name(key), codes, np.where(counts, numbers, -1), counts, colours, False, angles=angles)

    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        return drawn_mask_statistics(masks, self.config, self.coding, self.classes)
