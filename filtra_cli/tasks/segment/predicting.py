"""A mask for each image, written with the same values as the training masks."""

from typing import final

import numpy as np
from scipy import special

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.masks.writing import mask_values, write_mask
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.outputs import FramePrediction, PredictOptions, ResultFiles
from filtra_cli.tasks.predictors import PixelPredictor
from filtra_cli.tasks.runner import Model
from filtra_cli.tasks.segment.metrics import first_foreground_class
from filtra_cli.tasks.tiles import Tile, TiledOutputs, outputs_on, with_progress


@final
class MaskPredictor(PixelPredictor):
    def predict_frame(self, network: Model, scaled: Scaled, options: PredictOptions) -> FramePrediction:
        prediction = FramePrediction.empty(scaled, np.uint8, options, len(self.spec.classes))
        outputs = outputs_on(network, scaled, prediction.layout.large, exact=False)
        for tile in with_progress(outputs.tiles):
            outputs.discard_above(tile.core.top)
            self._add_tile(prediction, outputs, scaled, tile)
        if options.overlay:
            from filtra_cli.plots.overlays import backdrop, overlay, thinned

            rgb = backdrop(scaled.window, scaled.shape, self.spec)
            classes = prediction.mask.window(*thinned(scaled.shape))[0]
            prediction.overlay = overlay(rgb, classes, self.spec)
        return prediction

    def _add_tile(self, prediction: FramePrediction, outputs: TiledOutputs, scaled: Scaled, tile: Tile) -> None:
        """A missing pixel gets the class `IGNORED`, and NaN for its probabilities."""
        missing = scaled.no_data_mask(*tile.core.slices)
        if missing is None:
            missing = np.zeros(tile.core.shape, bool)
        else:
            prediction.has_no_data = True

        logits = np.zeros((len(self.spec.classes), 1, 1), np.float32)
        if not missing.all():
            logits = outputs.compute(tile)
        classes = logits.argmax(0).astype(np.uint8)
        prediction.mask.paste(tile.core, np.where(missing, IGNORED, classes))
        if prediction.probabilities:
            prediction.probabilities.paste(tile.core, np.where(missing, np.nan, special.softmax(logits, 0)))

    def write(self, frames: list[FramePrediction], files: ResultFiles) -> Row:
        assert self.spec.masks is not None
        path = files.mask
        masks = [frame.mask for frame in frames]
        has_no_data = any(frame.has_no_data for frame in frames)
        no_data = write_mask(path, masks, self.spec.masks, frames[0].layout, has_no_data)
        files.write_optional(frames, self._polygon_properties)
        row: Row = files.paths()
        if no_data is not None:
            row["no_data"] = no_data
        return row

    def in_memory(self, frames: list[FramePrediction], mask: np.ndarray) -> Row:
        assert self.spec.masks is not None
        value_of_class = mask_values(self.spec.masks)[0]
        row: Row = {"mask": value_of_class[mask]}
        if any(frame.has_no_data for frame in frames):
            row["no_data"] = int(value_of_class[IGNORED])
        return row

    def _polygon_properties(self, _: FramePrediction, class_index: int) -> Row | None:
        """The background and the missing pixels get no polygons."""
        if first_foreground_class(self.spec.classes) <= class_index < IGNORED:
            return {"label": self.spec.classes[class_index]}
        return None
