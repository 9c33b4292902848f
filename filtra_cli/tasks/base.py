"""The interface of a task, in three parts: architecture, training and evaluation. Prediction is in `predictors.py`.

A new task derives from `ImageTask` (per_image.py) or `PixelTask` (per_pixel.py), which implement most of this.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import Dataset, Split
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.tasks.info import Metrics, PrimaryMetric, Row
from filtra_cli.tasks.intervals import bootstrap
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tasks.predictors import Predictor
from filtra_cli.tasks.registry import primary_metric_of

SplitT = TypeVar("SplitT", bound=Split)

_MIN_AUTOMATIC_EPOCHS = 8  # so that a large data set is still seen several times


class Batch(NamedTuple):
    images: Tensor  # (batch, channel, y, x)
    targets: Tensor
    moments: Tensor | None = None  # for crops: each whole image's mean and variance, (batch, 2, channel)


class SampleAnswers(NamedTuple):
    """A task gives one of the two, with an entry for each image."""

    rows: Sequence[Row] = ()
    images: Sequence[np.ndarray] = ()  # RGB, shaped (y, x, 3)


@dataclass(frozen=True)
class Score:
    """The result of evaluating a network on one split."""

    metrics: Metrics
    loss: float  # the mean over the images
    samples: int  # the number of images
    records: np.ndarray  # a row for each image, from which the metrics were computed
    intervals: Metrics = field(default_factory=dict)  # 95% intervals, under the keys of `metrics`


class ChanceLevel(NamedTuple):
    """A metric's value for guessing and for perfect answers, and why a run may have ended at the first.

    Attributes:
        key: The metric's key.
        name: What to call it, with its article.
        guessing: Its value for the images that gave some metrics.
    """

    key: str
    name: str
    unit: str
    guessing: Callable[[Metrics], float]
    perfect: float
    likely_causes: str


class TaskArchitecture(ABC):
    """The parts of a network that depend on its task."""

    config: Config
    output: ClassVar[str]  # the name of an export's output
    per_pixel: ClassVar[bool] = False  # whether it has an answer for each pixel, and so needs a full-size feature map

    @property
    def masked(self) -> bool:
        """Whether the network sees only the disk that is inscribed in the image."""
        return self.config.model.mask

    @abstractmethod
    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        """The layers after the backbone, whose features have the type `source`.

        The last layer with weights must be named `output`.
        """

    @abstractmethod
    def out_type(self, group: Group) -> FieldType:
        """How the network's output transforms when the image is rotated or flipped."""


class TaskTraining(ABC, Generic[SplitT]):
    """Epochs, batches and losses."""

    config: Config
    spec: DataSpec
    sample_noun: ClassVar[str]  # what a batch is made of, for messages: "images" or "crops"

    def epoch(self, split: SplitT, generator: np.random.RandomState) -> np.ndarray:
        """The indices into the split of one epoch's samples, in order. Every epoch has equally many."""
        return generator.permutation(len(split))

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        """The epochs to train if the user names none. It aims at a number of steps, so a small data set gets more."""
        train = self.config.train
        epochs = round(train.auto_steps / steps_per_epoch)
        epochs = max(epochs, _MIN_AUTOMATIC_EPOCHS)
        epochs = min(epochs, train.auto_epochs)
        return max(epochs, math.ceil(train.auto_least / steps_per_epoch))

    def training_transforms(self, count: int, step: int) -> Transforms:
        """The seeded augmentation of the `count` samples of a training step."""
        return augment.training_transforms(self.config.augment, self.spec.size, count, self.config.train.seed, step)

    @abstractmethod
    def batch(self, split: SplitT, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch:
        """The samples at the indices `rows` with their targets, both transformed, on the device."""

    @abstractmethod
    def dummy_split(self, images: np.ndarray) -> SplitT:
        """A split of these 8-bit images with dummy labels, for benchmarks."""

    @abstractmethod
    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of each sample, shaped (batch,)."""

    def training_losses(self, outputs: Tensor, targets: Tensor, over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """`losses`, plus any term that depends on the whole batch. `over_ranks` sums a tensor over all processes."""
        return self.losses(outputs, targets)


class TaskEvaluation(ABC, Generic[SplitT]):
    """Metrics on held-out images. Each image gives a record, and the metrics are computed from the records alone."""

    config: Config
    spec: DataSpec
    primary_metric: PrimaryMetric
    by_class: ClassVar[dict[str, str]] = {}  # the heading of each metric that has a value for each class, by its key
    has_confusion_matrix: ClassVar[bool] = False  # whether `confusion` is implemented
    has_calibration: ClassVar[bool] = False  # whether `draw_calibration` is implemented
    plot_file: ClassVar[str | None] = None  # the name of the file that `draw` writes
    min_validation_images: ClassVar[int] = 100  # validation images; on fewer, the best checkpoint is mostly luck

    @property
    def rotates_test(self) -> bool:
        """Whether validation and test images are rotated, each by a fixed angle."""
        return self.config.data.turn_test

    def held_out_transforms(self, split: Split, degrees: float | None = None) -> Transforms:
        """The fixed transform of each validation or test image; or, with `degrees`, that rotation for all."""
        flips = self.rotates_test and self.config.augment.mirror
        return augment.held_out_transforms(split.positions, self.rotates_test, flips, degrees)

    @abstractmethod
    def evaluation_batches(self, split: SplitT) -> list[np.ndarray]:
        """The indices of the split, in the batches that are evaluated at once."""

    @abstractmethod
    def evaluate_batch(
        self, network: Network, split: SplitT, rows: np.ndarray, transforms: Transforms
    ) -> tuple[float, np.ndarray]:
        """The summed loss of the images at the indices `rows`, and a record for each."""

    @abstractmethod
    def metrics(self, records: np.ndarray) -> Metrics:
        """The metrics by their JSON keys, the primary metric first."""

    def intervals(self, records: np.ndarray, groups: np.ndarray | None = None) -> Metrics:
        """The 95% intervals of the metrics, under the same keys. Related images have the same number in `groups`."""
        return bootstrap(self.metrics, records, groups)

    def selection_metric(self, metrics: Metrics, train: SplitT) -> float:
        """The value that the best checkpoint minimises. Negate a metric of which more is better."""
        return metrics[self.primary_metric.metric]

    def chance_level(self) -> ChanceLevel | None:
        """How a network that has learned nothing would score, if that is known."""
        return None

    def tuned(self, records: np.ndarray) -> DataSpec:
        """The spec, with any setting that is chosen on these validation records, such as a threshold."""
        return self.spec

    def confusion(self, records: np.ndarray) -> np.ndarray:
        """The confusion matrix: a row for each true class, and a column for each predicted one."""
        raise NotImplementedError

    def draw_calibration(self, records: np.ndarray, path: Path) -> None:
        """Write the reliability diagram."""
        raise NotImplementedError

    def draw(self, network: Network, split: SplitT, score: Score, path: Path) -> None:
        """Write the figure that goes with a test score. It is called only if the task has a `plot_file`."""
        raise NotImplementedError


class Task(TaskArchitecture, TaskTraining[SplitT], TaskEvaluation[SplitT]):
    """A task for one config and one data set. This is all that the other packages know of it."""

    labels_type: ClassVar[type[Labels]]  # the labels that it learns from
    predictor_type: ClassVar[type[Predictor]]
    number_format: ClassVar[str] = ".3f"  # the format of a predicted number in a table

    def __init__(self, config: Config, spec: DataSpec) -> None:
        self.config = config
        self.spec = spec
        self.inputs = InputFields(config.data.inputs, spec.channels, config.data.y_axis)
        self.primary_metric = primary_metric_of(config)
        self.labels = self.labels_type(config.data)

    @classmethod
    def check(cls, config: Config) -> None:
        """Raise `InputError` for settings that cannot serve this task."""

    @abstractmethod
    def describe(self) -> str:
        """A few words on what is learned, for the start of a training run."""

    def require_complete_labels(self, network: Network, data: Dataset) -> None:
        """Raise `InputError` if the trained network shows that the labels leave out most of what it was to find."""

    @abstractmethod
    def sample_answers(self, outputs: Tensor) -> SampleAnswers:
        """What TensorBoard shows of a batch of outputs."""

    def decoding_error(self, probe: Callable[[], Tensor]) -> float | None:
        """The fraction of a decoded result that changes if the network's outputs are rotated or flipped first.

        `probe` returns such outputs. The result is `None` for a task whose decoding cannot break the symmetry.
        """
        return None

    @property
    def predictor(self) -> Predictor:
        return self.predictor_type(self.config, self.spec)

    def predict(self, network: Network, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        return self.predictor.predict(network, inputs, options)

    def export_metadata(self) -> dict[str, object]:
        return self.predictor.export_metadata()
