"""The bases of each task's `predicting.py`: from a network's outputs to the rows and files of `predict`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.fitting import fit_unit
from filtra_cli.data.pixels.matching import Matcher, no_pixels
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError, NoAnswer, NotFinite
from filtra_cli.io.images import ImageData
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.output_folder import OutputFolder, images_among
from filtra_cli.tasks.outputs import FramePrediction, PredictOptions, ResultFiles
from filtra_cli.tasks.runner import Model, runner_of


class Predictor(ABC):
    def __init__(self, config: Config, spec: DataSpec) -> None:
        self.config = config
        self.spec = spec

    @abstractmethod
    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        """A row for each image: its `path`, the prediction, the paths of any files, and its `problem`.

        That is `None`, or why the image has no answer. Each value of its prediction is then `None`.
        """

    @abstractmethod
    def answer(self, network: Model, image: Inputs, options: PredictOptions) -> Row:
        """The row that `predict` gives for a single image, with arrays in place of files."""

    def export_metadata(self) -> dict[str, object]:
        """What the user of an export needs to decode its output, beyond the names of the classes."""
        return {}

    def matcher(self, options: PredictOptions) -> Matcher:
        """What brings new images to the training images."""
        standardises = self.config.model.standardise_for(len(self.spec.classes)) == "image"
        return Matcher(self.spec, standardises, options.any_range, options.scale)


class _FittedImage(NamedTuple):
    """An image's `path` and any `frame`; and either its pixels at the network's size, or why it has no answer."""

    origin: Row
    pixels: np.ndarray | None = None
    problem: str | None = None


class ImagePredictor(Predictor):
    """Gives one answer for each image, and writes no files."""

    has_classes: ClassVar[bool] = False  # whether the network has an output for each class, or else at most two

    @abstractmethod
    def rows(self, outputs: np.ndarray) -> list[Row]:
        """The prediction for each image, from the network's outputs in float64, shaped (batch, channel)."""

    def rows_with_probabilities(self, outputs: np.ndarray) -> list[Row]:
        """As `rows`, with `probabilities` by class."""
        raise InputError("Probabilities are for classes, masks and objects. This run gives a number.")

    def matcher(self, options: PredictOptions) -> Matcher:
        if options.scale not in (None, 1):
            raise InputError("This run resizes each image whole, so --scale can only be 1. Others are for masks.")
        return super().matcher(options)

    def require_answerable(self, image: ImageData) -> None:
        """Raise `NoAnswer` if the task's question makes no sense for this image."""

    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        if options.out is not None or options.suffixes().keys() - {"probabilities"}:
            raise InputError(
                "--out and the files in it are for masks and objects. To keep these answers, use --csv > FILE."
            )
        decode = self.rows_with_probabilities if options.probabilities else self.rows
        made_up_outputs = np.ones((1, len(self.spec.classes) if self.has_classes else 2))  # only its keys are used
        no_answer = dict.fromkeys(decode(made_up_outputs)[0])

        images = self._fitted_images(inputs, self.matcher(options))
        while batch := list(islice(images, self.config.train.batch_size)):
            pixels = [image.pixels for image in batch if image.pixels is not None]
            answers = iter(decode(_outputs_of(network, pixels)) if pixels else [])
            for image in batch:
                answer = no_answer if image.problem else next(answers)
                yield {**image.origin, **answer, "problem": image.problem}

    def answer(self, network: Model, image: Inputs, options: PredictOptions) -> Row:
        rows = list(self.predict(network, image, options))
        if len(rows) > 1:
            raise InputError(f"{rows[0]['path']} is a stack of {len(rows)} images. Choose one with plane=.")
        return rows[0]

    def _fitted_images(self, inputs: Inputs, matcher: Matcher) -> Iterator[_FittedImage]:
        def fit_file(_: Path, images: Iterator[ImageData]) -> Iterator[_FittedImage]:
            for image in images:
                origin: Row = {"path": image.name}
                if image.frame:
                    origin["frame"] = image.frame.number + 1
                try:
                    scaled = matcher.whole_image(image)
                    if scaled.is_all_missing():
                        raise no_pixels(image.name)
                    self.require_answerable(image)
                except NoAnswer as error:
                    inputs.report(image.name, error)
                    yield _FittedImage(origin, problem=str(error))
                else:
                    yield _FittedImage(origin, fit_unit(scaled))

        def unusable_file(name: str, error: InputError) -> _FittedImage:
            return _FittedImage({"path": name}, problem=str(error))

        return inputs.each(fit_file, frames=not self.spec.reading.first_frame_only, on_error=unusable_file)


def _outputs_of(network: Model, pixels: list[np.ndarray]) -> np.ndarray:
    outputs = runner_of(network).infer(np.stack(pixels)).astype(np.float64)
    if not np.isfinite(outputs).all():
        raise NotFinite
    return outputs


# Makes the row of an image, without `path` and `problem`, from the file that it is in and its frames' predictions.
_RowMaker = Callable[[Path, list[FramePrediction]], Row]


class PixelPredictor(Predictor):
    """Gives a mask for each image, or for each frame of a stack, at the image's own size."""

    default_suffix: ClassVar[str] = ".png"  # of a mask whose image needs no other format
    table_name: ClassVar[str | None] = None  # of the table that gathers the `objects` of all rows
    answer_keys: ClassVar[tuple[str, ...]] = ("mask",)  # those that every row has

    @abstractmethod
    def predict_frame(self, network: Model, scaled: Scaled, options: PredictOptions) -> FramePrediction:
        """The mask of one image or frame, and whatever else the options ask for."""

    @abstractmethod
    def write(self, frames: list[FramePrediction], files: ResultFiles) -> Row:
        """Write the files of one image, or of all the frames of a stack, and return its row without `path`."""

    @abstractmethod
    def in_memory(self, frames: list[FramePrediction], mask: np.ndarray) -> Row:
        """The row that `write` would return, with an array as its `mask`. `mask` has the frames' masks, stacked."""

    def summary(self, frames: list[FramePrediction]) -> Row:
        """What there is to say of an image without its files. Only a task with a table has anything."""
        return {}

    def predict(self, network: Model, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        matcher = self.matcher(options)
        if (options.boxes or options.rois) and self.table_name is None:
            raise InputError("--boxes and --rois are for a run on objects. For a mask's outlines, use --polygons.")
        if options.out is None and (self.table_name is None or options.suffixes()):
            raise InputError("This run writes files for each image. Say where with --out DIR.")
        out = options.out.expanduser() if options.out else None
        images = images_among(inputs, out)
        inputs.files = list(images)
        if out is None:
            yield from self._rows(
                network, inputs, matcher, options, lambda _, frames: {"mask": None, **self.summary(frames)}
            )
            return

        folder = OutputFolder(out, images, options, self.default_suffix, self.table_name)

        def write(path: Path, frames: list[FramePrediction]) -> Row:
            return folder.add(path, frames[0].layout, partial(self.write, frames))

        try:
            for row in self._rows(network, inputs, matcher, options, write):
                folder.commit_if_due()
                yield row
        finally:  # what is finished is kept, even after an interruption
            folder.commit()

    def answer(self, network: Model, image: Inputs, options: PredictOptions) -> Row:
        (row,) = self._rows(network, image, self.matcher(options), options, lambda _, frames: self._with_arrays(frames))
        return row

    def _rows(
        self, network: Model, inputs: Inputs, matcher: Matcher, options: PredictOptions, make_row: _RowMaker
    ) -> Iterator[Row]:
        def no_answer(name: str, error: InputError) -> Row:
            return {"path": name, **dict.fromkeys([*self.answer_keys, *options.suffixes()]), "problem": str(error)}

        def predict_file(path: Path, images: Iterator[ImageData]) -> Iterator[Row]:
            # A file may hold several images, each with a name of its own. The frames of a stack have the same name.
            for name, stack in groupby(images, attrgetter("name")):
                try:
                    frames = self._predict_stack(network, map(matcher.scene, stack), options)
                except NoAnswer as error:
                    inputs.report(name, error)
                    yield no_answer(name, error)
                else:
                    yield {"path": name, **make_row(path, frames), "problem": None}

        return inputs.each(predict_file, frames=True, samples=True, on_error=no_answer)

    def _predict_stack(self, network: Model, stack: Iterator[Scaled], options: PredictOptions) -> list[FramePrediction]:
        """A frame in which every pixel is missing gets a mask that says so, as long as another frame has pixels."""
        frames = []
        has_pixels = False
        for scaled in stack:
            has_pixels = has_pixels or not scaled.is_all_missing()
            frames.append(self.predict_frame(network, scaled, options))
        if not has_pixels:
            raise no_pixels(frames[0].layout.name)
        return frames

    def _with_arrays(self, frames: list[FramePrediction]) -> Row:
        layout = frames[0].layout
        stack_shape = layout.frame.shape if layout.frame else ()
        frame_shape = frames[0].mask.shape
        mask = np.stack([frame.mask.window() for frame in frames]).reshape(*stack_shape, *frame_shape)
        row = self.in_memory(frames, mask)
        maps = [frame.probabilities.window() for frame in frames if frame.probabilities is not None]
        if maps:
            row["probabilities"] = np.stack(maps).reshape(*stack_shape, -1, *frame_shape)
        return row
