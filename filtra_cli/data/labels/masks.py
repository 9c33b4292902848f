"""A class for each pixel, from a mask beside the picture."""

import re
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
from filtra_cli.data.survey.splits import Assignment, by_rarest
from filtra_cli.errors import InputError
from filtra_cli.notices import Notes, some


def _colour_names(root: Path) -> dict[int, str]:
    """From the labelmap.txt that CVAT writes beside a Pascal VOC export."""
    try:
        text = (root / "labelmap.txt").read_text("utf-8-sig", "replace")
    except OSError:
        return {}
    names = {name: colour for name, *colour in re.findall(r"(?m)^([^#:\n][^:\n]*):(\d+),(\d+),(\d+):", text)}
    return {int(r) << 16 | int(g) << 8 | int(b): name for name, (r, g, b) in names.items() if name != "background"}


class Masks(Labels):
    counted = "pixels"
    fitted = False
    source: PairSource
    _masks: MaskSurvey | None = None
    _held: dict[str, set[str]]  # the classes in each image's mask

    def open(self, path: Path) -> Source:
        if not path.is_dir():
            raise Untrainable(f"To segment, give a folder with images/ and masks/ in it, not the file {path}.")
        if self.config.labels:
            raise InputError("A segmenter's labels are its masks. Drop --labels.")
        self.source = PairSource(path, self.config)
        return self.source

    def surveyed(self, survey: Survey) -> MaskSurvey:
        """An image is decoded again only if it has missing pixels, which count for nothing in its mask."""
        if self._masks is None:
            keys, source = list(survey.positions), self.source
            pictures = (
                next(source.pictures([key]))[1] if gaps else None
                for key, gaps in zip(keys, survey.facts["gaps"], strict=True)
            )
            self._masks = MaskSurvey(
                progress(map(source.mask, keys, pictures), len(keys)), self.config, _colour_names(source.root)
            )
            self._held = dict(zip(keys, self._masks.classes_by_mask(), strict=True))
        return self._masks

    def strata(self, part: Part, survey: Survey | None) -> Part:
        if survey is None:
            return super().strata(part, survey)
        self.surveyed(survey)
        return by_rarest({key: self._held[key] for key in part})

    def describe(self, survey: Survey, spec: DataSpec, train: list[str]) -> Description:
        masks = self.surveyed(survey)
        instances = (
            f"The masks number instances, up to {max(masks.tally.sizes):,} in one, which all become foreground. "
            "If the numbers are classes, add --set data.masks=classes."
        )
        spec = replace(spec, masks=masks.coding, classes=masks.classes)
        return Description(spec, masks.pixels, masks.notices + [instances] * masks.instances, {})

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
