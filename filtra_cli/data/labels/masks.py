"""A class for each pixel, from a mask beside the picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.batches.loaded import SceneSplit, Split
from filtra_cli.data.batches.scenes import Scenes
from filtra_cli.data.labels.base import Description, Labels, spread
from filtra_cli.data.masks.survey import MaskSurvey
from filtra_cli.data.sources.base import Part, Source, Untrainable, progress
from filtra_cli.data.sources.pairs import PairSource
from filtra_cli.data.survey.pictures import Survey
from filtra_cli.notices import Notes


class Masks(Labels):
    counted = "pixels"
    fitted = False
    source: PairSource

    def open(self, path: Path) -> Source:
        if not path.is_dir():
            raise Untrainable(f"To segment, give a folder with images/ and masks/ in it, not the file {path}.")
        self.source = PairSource(path, self.config)
        return self.source

    def describe(self, survey: Survey, spec: DataSpec, train: list[str]) -> Description:
        shapes = zip(survey.facts["height"].tolist(), survey.facts["width"].tolist(), strict=True)
        masks = MaskSurvey(progress(map(self.source.mask, survey.positions, shapes), len(survey.facts)), self.config)
        return Description(replace(spec, masks=masks.coding, classes=masks.classes), masks.pixels, masks.notices, {})

    def load(
        self, source: Source, part: Part, positions: np.ndarray, spec: DataSpec, notes: Notes, survey: Survey | None
    ) -> Split:
        scenes = Scenes(spec)
        assert spec.masks is not None
        for scaled, mask in progress(self.source.pairs(list(part), spec), len(part)):
            scenes.append(scaled, mask.classes(spec.masks))
            notes.add(scaled.picture.name, scaled.picture.notes)
        return SceneSplit(scenes, positions)

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """Each image at its own resolution, above its mask as that was understood."""
        from filtra_cli.drawing import overlays
        from filtra_cli.drawing.canvas import Tile, caption, draw_tiles

        known, columns = list(source.everything()), []
        assert spec.masks is not None
        for scaled, mask in self.source.pairs(spread(known, 12), spec):
            window = overlays.middle(scaled.shape)
            rgb = overlays.visible(scaled.window(*window), spec)
            over = overlays.laid_over(rgb, mask.classes(spec.masks)[window], spec)
            columns.append(
                [Tile(rgb, caption(Path(scaled.picture.name).name)), Tile(over, caption(Path(mask.name).name))]
            )
        rows = [row for start in range(0, len(columns), 6) for row in zip(*columns[start : start + 6], strict=True)]
        title = f"{len(columns)} of {len(known):,} images and masks; {overlays.MIDDLES}"
        draw_tiles(rows, title, path, 2.0, overlays.legend(spec))
