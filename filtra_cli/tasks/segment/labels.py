"""A class for each pixel, from a mask beside the image or from polygons."""

from dataclasses import replace
from pathlib import Path
from typing import final

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.labels import Description
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.tasks.shared.mask_labels import MaskLabels


@final
class Masks(MaskLabels):
    counted = "pixels"
    keeps_instances = False

    def read_table(self, path: Path) -> None:
        raise InputError("For segmentation, the labels are masks or polygons, not a table. Drop --labels.")

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        masks = self.mask_statistics(statistics)
        warnings = list(masks.warnings)
        if masks.instances:
            most_objects = max(masks.tally.value_counts)
            warnings.append(
                f"The masks number instances, up to {most_objects:,} in one, which all become foreground. "
                "To find each object, pass --task objects. If the numbers are classes, add --set data.masks=classes."
            )
        spec = replace(spec, masks=masks.coding, classes=masks.classes)
        spec = replace(spec, channel_suffixes=self.source.config.channel_suffixes)
        return Description(spec, masks.pixels, warnings, {})

    def store(self, scenes: Scenes, key: str) -> ImageData:
        assert scenes.spec.masks is not None
        [(scaled, mask)] = self.source.pairs([key], scenes.spec)
        scenes.append(scaled, mask.classes(scenes.spec.masks))
        return scaled.image

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        from filtra_cli.tasks.segment.plots import draw_labels

        draw_labels(self.source, self.example_keys(), spec, path)
