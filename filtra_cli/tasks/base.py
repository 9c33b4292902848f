"""What every task says about itself. A task builds on `per_image.py` or `per_pixel.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import Split
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.intervals import bootstrap
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tasks.registry import primary_metric_of

S = TypeVar("S", bound=Split)
Row = dict[str, Any]  # what `predict` says of one image
Metrics = dict[str, Any]


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor
    moments: Tensor | None = None  # of the images that these are crops of


@dataclass(frozen=True)
class Score:
    """`metrics`, `records` and `intervals` are those of the task."""

    metrics: Metrics
    loss: float
    samples: int
    records: np.ndarray
    intervals: Metrics = field(default_factory=dict)


class Task(ABC, Generic[S]):
    kind: ClassVar[type[Labels]]  # what the data has to supply
    output: ClassVar[str]  # the name of an export's output
    taken: ClassVar[str]  # what a batch is made of
    shown: ClassVar[str] = ".3f"  # how a table writes a prediction
    by_class: ClassVar[dict[str, str]] = {}  # the figures that have a value for each class, with their headings
    confuses: ClassVar[bool] = False  # whether it chooses one of several classes
    plot_file: ClassVar[str | None] = None  # the name of the file that `draw` makes
    enough_to_choose: ClassVar[int] = 100  # validation images; on fewer, the best score is mostly luck

    def __init__(self, config: Config, spec: DataSpec) -> None:
        self.config, self.spec, self.primary_metric, self.labels = (
            config,
            spec,
            primary_metric_of(config),
            self.kind(config.data),
        )

    @classmethod
    def check(cls, config: Config) -> None:
        """Refuse settings that cannot serve this task."""

    @abstractmethod
    def describe(self) -> str: ...

    # The network

    @property
    def masked(self) -> bool:
        """Whether the network sees only the inscribed disk."""
        return self.config.model.mask

    @abstractmethod
    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        """The layers after the backbone. The last one with weights is called `output`."""

    @abstractmethod
    def out_type(self, group: Group) -> FieldType:
        """How the network's output turns with the image."""

    # Batches

    def epoch(self, split: S, generator: np.random.RandomState) -> np.ndarray:
        """The rows of one epoch, in order. Every epoch has equally many."""
        return generator.permutation(len(split))

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        """A number of steps, so that a small data set still learns, in at least 8 epochs."""
        train = self.config.train
        usual = min(train.auto_epochs, max(8, round(train.auto_steps / steps_per_epoch)))
        return max(usual, -(-train.auto_least // steps_per_epoch))

    def training_transforms(self, count: int, step: int) -> Transforms:
        return augment.training_transforms(self.config.augment, self.spec.size, count, self.config.train.seed, step)

    @property
    def rotates_test(self) -> bool:
        return self.config.data.turn_test

    def held_out_transforms(self, split: Split, degrees: float | None = None) -> Transforms:
        mirrors = self.rotates_test and self.config.augment.mirror
        return augment.held_out_transforms(split.positions, self.rotates_test, mirrors, degrees)

    @abstractmethod
    def batch(self, split: S, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch: ...

    @abstractmethod
    def stand_in(self, images: np.ndarray) -> S:
        """These 8-bit images with labels that mean nothing, for timing."""

    # Losses and scores

    @abstractmethod
    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One loss for each image."""

    def training_losses(self, outputs: Tensor, targets: Tensor, over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """`over_ranks` sums a tensor over the shares of a batch, for a loss that is not a sum over images."""
        return self.losses(outputs, targets)

    @abstractmethod
    def pieces(self, split: S) -> list[np.ndarray]:
        """The rows that are scored at once."""

    @abstractmethod
    def scored(self, network: Network, split: S, rows: np.ndarray, transforms: Transforms) -> tuple[float, np.ndarray]:
        """The summed loss of one piece, and its records: a row for each image, with all that `metrics` needs."""

    @abstractmethod
    def metrics(self, records: np.ndarray) -> Metrics:
        """The scores by their JSON keys, the headline first."""

    def intervals(self, records: np.ndarray) -> Metrics:
        """The 95% intervals of the figures, under the same keys."""
        return dict(bootstrap(self.metrics, records))

    def selection_metric(self, metrics: Metrics, train: S) -> float:
        """What the best checkpoint has least of."""
        return metrics[primary_metric_of(self.config).metric]

    def tuned(self, records: np.ndarray) -> DataSpec:
        """The spec with whatever is chosen on these validation records."""
        return self.spec

    def confusion(self, records: np.ndarray) -> np.ndarray:
        """For a task that `confuses`: counts, with a row for each true class and a column for each predicted one."""
        raise NotImplementedError

    def draw(self, network: Network, split: S, score: Score, path: Path) -> None:
        """The `image` that goes with a test score."""

    # Predicting

    def decoding_error(self, probe: Callable[[], Tensor]) -> float | None:
        """The share of an answer that changes if the outputs of `probe` are rotated first; `None` if none can."""
        return None

    def exported(self) -> dict[str, object]:
        """What an export's reader needs to know besides, to decode its output."""
        return {}

    @abstractmethod
    def predict(self, network: Network, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        """For each image its `path`, with what the task says of it and the files that it wrote."""

    @abstractmethod
    def answer(self, network: Network, image: Inputs, probabilities: bool) -> Row:
        """The row that `predict` gives for a single image, with arrays in place of files."""
