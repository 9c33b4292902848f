"""The bases of each task's `predicting.py`: from a network's outputs to the rows and files of `predict`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import ClassVar

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.fitting import unit_values
from filtra_cli.data.pixels.scaling import Scaled, scene_of
from filtra_cli.errors import InputError, NotFinite
from filtra_cli.io.images import ImageData
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.outputs import FramePrediction, OutputFolder, PredictOptions, ResultFiles
from filtra_cli.tasks.runner import Model, runner_of


class Predictor(ABC):
    def __init__(self, config: Config, spec: DataSpec) -> None:
        self.config = config
        self.spec = spec

    @abstractmethod
    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        """A row for each image: its `path`, the prediction, and the paths of any files that were written."""

    @abstractmethod
    def answer(self, network: Model, image: Inputs, probabilities: bool) -> Row:
        """The row that `predict` gives for a single image, with arrays in place of files."""

    def export_metadata(self) -> dict[str, object]:
        """What the user of an export needs to decode its output, beyond the names of the classes."""
        return {}


class ImagePredictor(Predictor):
    """Gives one answer for each image, and writes no files."""

    @abstractmethod
    def rows(self, outputs: np.ndarray) -> list[Row]:
        """The prediction for each image, from the network's outputs in float64, shaped (batch, channel)."""

    def has_answer(self, image: ImageData) -> bool:
        """Whether the task's question makes sense for this image. If not, each value of its prediction is `None`."""
        return True

    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        if options != PredictOptions():
            raise InputError(
                "--out and the files in it are for masks and objects. To keep these answers, use --csv > FILE."
            )
        images = self._fitted_images(inputs)
        while batch := list(islice(images, self.config.train.batch_size)):
            origins, answerable, pixels = zip(*batch, strict=True)
            outputs = runner_of(network).infer(unit_values(np.stack(pixels))).astype(np.float64)
            if not np.isfinite(outputs).all():
                raise NotFinite
            for origin, has_answer, prediction in zip(origins, answerable, self.rows(outputs), strict=True):
                yield origin | (prediction if has_answer else dict.fromkeys(prediction))

    def answer(self, network: Model, image: Inputs, probabilities: bool) -> Row:
        if probabilities:
            raise InputError("probabilities=True is for masks and objects. Any other answer has its own already.")
        rows = list(self.predict(network, image, PredictOptions()))
        if len(rows) > 1:
            raise InputError(f"{rows[0]['path']} is a stack of {len(rows)} images. Choose one with plane=.")
        return rows[0]

    def _fitted_images(self, inputs: Inputs) -> Iterator[tuple[Row, bool, np.ndarray]]:
        """For each image: its `path` and any `frame`, whether it has an answer, and its fitted pixels."""
        for image, pixels in inputs.fitted(frames=not self.spec.reading.first_frame_only):
            origin: Row = {"path": image.name}
            if image.frame:
                origin["frame"] = image.frame.number + 1
            yield origin, self.has_answer(image), pixels


class PixelPredictor(Predictor):
    """Gives a mask for each image, or for each frame of a stack, at the image's own size."""

    default_suffix: ClassVar[str] = ".png"  # of a mask whose image needs no other format

    @abstractmethod
    def predict_frame(self, network: Model, scaled: Scaled, options: PredictOptions) -> FramePrediction:
        """The mask of one image or frame, and whatever else the options ask for."""

    @abstractmethod
    def write(self, frames: list[FramePrediction], files: ResultFiles) -> Row:
        """Write the files of one image, or of all the frames of a stack, and return its row without `path`."""

    @abstractmethod
    def in_memory(self, frames: list[FramePrediction], mask: np.ndarray) -> Row:
        """The row that `write` would return, with an array as its `mask`. `mask` has the frames' masks, stacked."""

    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        folder = OutputFolder(inputs, options, self.default_suffix)

        def predict_file(path: Path, images: Iterator[ImageData]) -> Iterator[Row]:
            # A file may hold several images, each with a name of its own. The frames of a stack have the same name.
            for name, stack in groupby(images, attrgetter("name")):
                frames = [self.predict_frame(network, scene_of(image, self.spec), options) for image in stack]
                files = folder.files_for(path, name, frames[0].layout)
                yield {"path": name, **self.write(frames, files)}

        return inputs.each(predict_file, frames=True, samples=True)

    def answer(self, network: Model, image: Inputs, probabilities: bool) -> Row:
        options = PredictOptions(probabilities=probabilities)

        def predict_frames(_: Path, images: Iterator[ImageData]) -> Iterator[FramePrediction]:
            for frame in images:
                yield self.predict_frame(network, scene_of(frame, self.spec), options)

        frames = list(image.each(predict_frames, frames=True, samples=True))
        layout = frames[0].layout
        stack_shape = layout.frame.shape if layout.frame else ()
        frame_shape = frames[0].mask.shape
        mask = np.stack([frame.mask.window() for frame in frames]).reshape(*stack_shape, *frame_shape)
        row = {"path": layout.name, **self.in_memory(frames, mask)}
        maps = [frame.probabilities.window() for frame in frames if frame.probabilities is not None]
        if maps:
            row["probabilities"] = np.stack(maps).reshape(*stack_shape, -1, *frame_shape)
        return row
