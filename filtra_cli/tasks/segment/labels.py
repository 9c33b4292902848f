"""A class for each pixel, from a mask beside the image."""

import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.loaded import SceneSplit, Split
from filtra_cli.data.cache.scenes import LazyScenes, Scenes
from filtra_cli.data.discovery.base import Part, Source, Untrainable, progress, spread
from filtra_cli.data.discovery.mask_statistics import MaskStatistics
from filtra_cli.data.discovery.pairs import NoMasks, PairSource
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.labels import Description
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.split_names import POLYGON_ENDINGS, are_polygons
from filtra_cli.data.splitting.history import area_hashes
from filtra_cli.data.splitting.splits import Assignment, by_rarest
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, reader_for
from filtra_cli.messages import WarningLog, some
from filtra_cli.tasks.labels import Labels

if TYPE_CHECKING:
    from filtra_cli.plots.canvas import Overview


class Masks(Labels):
    counted = "pixels"
    fitted = False
    objects = False
    source: SceneSource
    _masks: MaskStatistics | None = None
    _held: dict[str, set[str]]  # the classes in each image's mask

    def open(self, path: Path) -> Source:
        labels = self.config.labels
        if labels and are_polygons(labels):
            self.source = self._drawn(path)
        elif labels and os.path.exists(labels) and reader_for(Path(labels)):
            self.source = PairSource(path, self.config, self.objects, labels)
        else:
            try:
                self.source = PairSource(path, self.config, self.objects)
            except NoMasks:
                if labels or not any(file.name.lower().endswith(POLYGON_ENDINGS) for file in path.rglob("*")):
                    raise
                self.source = self._drawn(path)
            if labels:
                self.read_table(Path(labels))
        if self.config.labelled_area and isinstance(self.source, PairSource):
            raise InputError("--labelled-area goes with polygons. In a mask, give the rest a value, and --ignore it.")
        self.source.cut()
        return self.source

    def _drawn(self, path: Path) -> SceneSource:
        from filtra_cli.data.discovery.polygons import DrawnSource

        return DrawnSource(path, self.config, self.objects)

    def read_table(self, path: Path) -> None:
        raise InputError("For segmentation, the labels are masks or polygons, not a table. Drop --labels.")

    def surveyed(self, statistics: DataStatistics) -> MaskStatistics:
        """An image is decoded again only if it has missing pixels, which count for nothing in its mask."""
        if self._masks is None:
            keys, source = list(statistics.positions), self.source
            images = (
                next(source.read_images([key]))[1] if gaps else None
                for key, gaps in zip(keys, statistics.facts["gaps"], strict=True)
            )
            self._masks = source.statistics(progress(map(source.mask, keys, images), len(keys)))
            self._held = {key: source.classes_in(key) for key in source.areas}
            self._held |= zip(keys, self._masks.classes_by_mask(), strict=True)
        return self._masks

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        if statistics is None:
            return super().strata(part, statistics)
        self.surveyed(statistics)
        return by_rarest({key: self._held[key] for key in part})

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        masks = self.surveyed(statistics)
        instances = (
            f"The masks number instances, up to {max(masks.tally.sizes):,} in one, which all become foreground. "
            "To find each object, pass --task objects. If the numbers are classes, add --set data.masks=classes."
        )
        spec = replace(spec, masks=masks.coding, classes=masks.classes)
        return Description(spec, masks.pixels, masks.warnings + [instances] * masks.instances, {})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        every, train, test = (
            {name for key in keys for name in self._held[key]}
            for keys in (self._held, assignment["train"], assignment["test"])
        )
        if not train:
            raise Untrainable(f"The training masks of {self.config.path} hold nothing but background.")
        lacks = (
            ("training", every - train, "it cannot be learned"),
            ("test", every - test, "there is nothing to score for it"),
        )
        return [
            f"No {split} mask has the class {some(sorted(names))}, so {result}."
            for split, names, result in lacks
            if names
        ]

    def _store(self, scenes: Scenes, key: str) -> ImageData:
        ((scaled, mask),), coding = self.source.pairs([key], scenes.spec), scenes.spec.masks
        assert coding is not None
        scenes.append(scaled, mask.classes(coding))
        return scaled.image

    def load(
        self,
        source: Source,
        part: Part,
        positions: np.ndarray,
        spec: DataSpec,
        notes: WarningLog,
        statistics: DataStatistics | None,
    ) -> Split:
        keys, scenes = list(part), Scenes(spec)
        if self.source.lazy:
            shapes = [
                box.shape if box else self.source.header(image).shape for image, box in map(self.source.where, keys)
            ]
            marked = [number for number, key in enumerate(keys) if self.source.classes_in(key)]
            sizes = [os.path.getsize(name) for name in source.files()]
            checksum = zlib.crc32(repr((list(area_hashes(source, keys).values()), sizes)).encode())
            return SceneSplit(
                LazyScenes(spec, shapes, marked, checksum, lambda into, n: self._store(into, keys[n])), positions
            )
        for key in progress(keys, len(keys)):
            image_data = self._store(scenes, key)
            notes.add(image_data.name, image_data.notes)
        return SceneSplit(scenes, positions)

    def _examples(self, count: int) -> list[str]:
        """Of areas, those with labels come first."""
        known = list(self.source.everything())
        marked = [key for key in known if self._held.get(key)] if self.source.areas else []
        return spread(marked if len(marked) >= count else known, count)

    def _overviews(self, spec: DataSpec) -> list["Overview"]:
        from filtra_cli.plots.canvas import Overview
        from filtra_cli.plots.overlays import visible

        source, result = self.source, []
        for image in list(dict.fromkeys(area.image for area in source.areas.values()))[:3]:
            image_data = source.overview(image, spec)
            boxes = [(box, source.dealt[key]) for key, box in source.kept.items() if source.areas[key].image == image]
            name = Path(image).name + ", from samples" * (image_data.sample_of is not None)
            some = slice(None, None, -(-max(image_data.values.shape[1:]) // 1024))
            result.append(
                Overview(visible(Scaled(image_data, spec).window(some, some), spec), image_data.shape, boxes, name)
            )
        return result

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """Each image at its own resolution, above its mask as that was understood."""
        from filtra_cli.plots import overlays
        from filtra_cli.plots.canvas import Tile, caption, draw_tiles

        known, columns = list(source.everything()), []
        assert spec.masks is not None
        for scaled, mask in self.source.pairs(self._examples(12), spec):
            window = overlays.middle(scaled.shape)
            rgb = overlays.visible(scaled.window(*window), spec)
            over = overlays.laid_over(rgb, mask.classes(spec.masks)[window], spec)
            columns.append(
                [Tile(rgb, caption(Path(scaled.image.name).name)), Tile(over, caption(Path(mask.name).name))]
            )
        rows = [row for start in range(0, len(columns), 6) for row in zip(*columns[start : start + 6], strict=True)]
        title = f"{len(columns)} of {len(known):,} images and masks; {overlays.MIDDLES}"
        draw_tiles(rows, title, path, 2.0, overlays.legend(spec), self._overviews(spec))
