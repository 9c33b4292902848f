"""The base of the labels that come as masks, or as polygons that are drawn into masks."""

import os
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.loaded import SceneSplit, Split
from filtra_cli.data.cache.scenes import LazyScenes, Scenes
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.base import Part, Source, Untrainable, progress, spread
from filtra_cli.data.discovery.mask_statistics import MaskStatistics
from filtra_cli.data.discovery.pairs import NoMasks, PairSource
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.discovery.shape_files import has_shapes
from filtra_cli.data.split_names import are_polygons
from filtra_cli.data.splitting.fingerprints import area_hashes
from filtra_cli.data.splitting.splits import Assignment, by_rarest
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, format_name
from filtra_cli.io.shape_formats import require_geo_extra
from filtra_cli.messages import WarningLog, first_few
from filtra_cli.tasks.labels import Labels

_CONTACT_SHEET_IMAGES = 12


class MaskLabels(Labels, ABC):
    """A key names an image, or one of the areas that a large image is cut into."""

    fitted = False
    keeps_instances: ClassVar[bool]  # whether objects of one class are told apart
    source: SceneSource  # set by `open`
    _mask_statistics: MaskStatistics | None = None
    _classes_by_key: dict[str, set[str]]  # set by `mask_statistics`

    @abstractmethod
    def read_table(self, path: Path) -> None:
        """Read the table that `--labels` names beside the masks."""

    @abstractmethod
    def store(self, scenes: Scenes, key: str) -> ImageData:
        """Append an image to `scenes`, with the label of each pixel, and return the image as it was read."""

    # Finding the masks

    def open(self, path: Path) -> Source:
        labels = self.config.labels
        if not labels:
            self.source = self._masks_or_polygons(path)
        elif are_polygons(labels):
            self.source = self._polygons(path)
        elif os.path.exists(labels) and format_name(Path(labels)):  # an image file, which is the mask
            self.source = PairSource(path, self.config, self.keeps_instances, labels)
        else:
            self.source = PairSource(path, self.config, self.keeps_instances)
            self.read_table(Path(labels))
        if self.config.labelled_area and isinstance(self.source, PairSource):
            raise InputError("--labelled-area goes with polygons. In a mask, give the rest a value, and --ignore it.")
        self.source.cut()
        return self.source

    def _masks_or_polygons(self, path: Path) -> SceneSource:
        try:
            return PairSource(path, self.config, self.keeps_instances)
        except NoMasks:
            if not (manifest.lists_masks(path) or has_shapes(path)):
                raise
            return self._polygons(path)

    def _polygons(self, path: Path) -> SceneSource:
        require_geo_extra()
        from filtra_cli.data.discovery.polygons import DrawnSource

        return DrawnSource(path, self.config, self.keeps_instances)

    # Statistics and splitting

    def mask_statistics(self, statistics: DataStatistics) -> MaskStatistics:
        """The statistics of the masks of the images in `statistics`. They are computed once."""
        if self._mask_statistics is None:
            keys = list(statistics.positions)
            images = map(self._image_if_incomplete, keys, statistics.facts["gaps"])
            masks = map(self.source.mask, keys, images)
            self._mask_statistics = self.source.statistics(progress(masks, len(keys)))
            self._classes_by_key = {key: self.source.classes_in(key) for key in self.source.areas}
            self._classes_by_key.update(zip(keys, self._mask_statistics.classes_by_mask(), strict=True))
        return self._mask_statistics

    def _image_if_incomplete(self, key: str, has_no_data: bool) -> ImageData | None:
        """A mask is ignored where its image's pixels are missing. Only such an image has to be decoded again."""
        if not has_no_data:
            return None
        _, image = next(self.source.read_images([key]))
        return image

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        if statistics is None:
            return super().strata(part, statistics)
        self.mask_statistics(statistics)
        if self.config.cut_few and self.source.areas and self.source.shares_images:  # so that most of each one trains
            return {key: self.source.where(key)[0] for key in part}
        return by_rarest({key: self._classes_by_key[key] for key in part})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        assert self._mask_statistics is not None
        if self._mask_statistics.refusal:
            raise Untrainable(self._mask_statistics.refusal)
        all_classes = self._classes_in(self._classes_by_key)
        train_classes = self._classes_in(assignment["train"])
        if not train_classes:
            raise Untrainable(f"The training masks of {self.config.path} hold nothing but background.")
        if isinstance(source, PairSource):
            self._require_mostly_drawn_on(source)
        warnings = []
        if untrained := sorted(all_classes - train_classes):
            warnings.append(f"No training mask has the class {first_few(untrained)}, so it cannot be learned.")
        if untested := sorted(all_classes - self._classes_in(assignment["test"])):
            warnings.append(f"No test mask has the class {first_few(untested)}, so there is nothing to score for it.")
        return warnings

    def _require_mostly_drawn_on(self, source: PairSource) -> None:
        """Labelling tools export a blank mask for a frame that nobody looked at, as for one with nothing in it."""
        if self.config.blank_labels != "auto" or self.config.literal or source.areas:
            return
        blank = [source.name(key) for key, classes in self._classes_by_key.items() if not classes]
        if 2 * len(blank) > len(self._classes_by_key):
            raise Untrainable(
                f"{len(blank):,} of {len(self._classes_by_key):,} images have a blank mask: {first_few(blank)}. If "
                "there is nothing in them, pass --set data.blank_labels=empty. If they were never labelled, pass "
                "--set data.blank_labels=unlabelled to leave them out."
            )

    def _classes_in(self, keys: Iterable[str]) -> set[str]:
        return {name for key in keys for name in self._classes_by_key[key]}

    # Loading

    def load(
        self,
        source: Source,
        part: Part,
        positions: np.ndarray,
        spec: DataSpec,
        warning_log: WarningLog,
        statistics: DataStatistics | None,
    ) -> Split:
        keys = list(part)
        if self.source.lazy:
            return SceneSplit(self._lazy_scenes(keys, spec), positions)
        scenes = Scenes(spec)
        for key in progress(keys, len(keys)):
            image = self.store(scenes, key)
            warning_log.add(image.name, image.file_warnings)
        return SceneSplit(scenes, positions)

    def _lazy_scenes(self, keys: list[str], spec: DataSpec) -> LazyScenes:
        """Scenes that are read only when a batch needs them."""
        shapes = []
        for image, box in map(self.source.where, keys):
            shapes.append(box.shape if box else self.source.header(image).shape)
        labelled = [position for position, key in enumerate(keys) if self.source.classes_in(key)]
        hashes = list(area_hashes(self.source, keys).values())
        checksum = zlib.crc32(repr((hashes, self._label_fingerprint(spec))).encode())
        return LazyScenes(spec, shapes, labelled, checksum, lambda scenes, position: self.store(scenes, keys[position]))

    def _label_fingerprint(self, spec: DataSpec) -> int | list[int]:
        """What tells `--resume` that the labels have changed, without drawing every area's mask."""
        if spec.reading.labels_by_file_size:
            return [os.path.getsize(name) for name in self.source.files()]
        return self.source.label_checksum()

    def example_keys(self) -> list[str]:
        """The keys to show on the contact sheet. Of a large image's areas, those with labels are preferred."""
        keys = list(self.source.everything())
        if self.source.areas:
            labelled = [key for key in keys if self._classes_by_key.get(key)]
            if len(labelled) >= _CONTACT_SHEET_IMAGES:
                keys = labelled
        return spread(keys, _CONTACT_SHEET_IMAGES)
