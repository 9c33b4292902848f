"""What every task says about itself, with the answers that suit one output for each image."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data.batches import augment
from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.sources.base import Labels
from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.intervals import bootstrap

Figures = dict[str, Any]


class Batch(NamedTuple):
    images: Tensor
    targets: Tensor
    moments: Tensor | None = None  # of the images that these are crops of


class Task(ABC):
    labels: ClassVar[Labels]  # what the data has to supply
    output: ClassVar[str]  # the name of an export's output
    shown: ClassVar[str] = ".3f"  # how a table writes a prediction
    dense: ClassVar[bool] = False  # whether there is an output for each pixel
    enough_to_choose: ClassVar[int] = 100  # validation images; on fewer, the best score is mostly luck

    def __init__(self, config: Config, spec: DataSpec) -> None:
        self.config, self.spec, self.headline = config, spec, config.headline

    @classmethod  # noqa: B027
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

    def epoch(self, split: Split, generator: np.random.RandomState) -> np.ndarray:
        """The rows of one epoch, in order. Every epoch has equally many."""
        return generator.permutation(len(split))

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        """A number of steps, so that a small data set still learns, in at least 8 epochs."""
        train = self.config.train
        return min(train.auto_epochs, max(8, round(train.auto_steps / steps_per_epoch)))

    def training_poses(self, count: int, step: int) -> Poses:
        return augment.training_poses(self.config.augment, self.spec.size, count, self.config.train.seed, step)

    @property
    def turns_test(self) -> bool:
        return self.config.data.turn_test

    def held_out_poses(self, split: Split, degrees: float | None = None) -> Poses:
        mirrors = self.turns_test and self.config.augment.mirror
        return augment.held_out_poses(split.positions, self.turns_test, mirrors, degrees)

    def targets(self, labels: np.ndarray, poses: Poses) -> np.ndarray:
        """What the network should say of images in these poses."""
        return labels

    def batch(self, split: Split, rows: np.ndarray, poses: Poses, device: torch.device) -> Batch:
        images = augment.posed(augment.send(to_unit(split.fitted(rows)), device), poses, self.config.augment.fill)
        return Batch(images, augment.send(torch.from_numpy(self.targets(split.labels[rows], poses)), device))

    # Losses, scores and predictions

    @abstractmethod
    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One loss for each image."""

    def training_losses(self, outputs: Tensor, targets: Tensor, over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """`over_ranks` sums a tensor over the shares of a batch, for a loss that is not a sum over images."""
        return self.losses(outputs, targets)

    @abstractmethod
    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """A row for each image, with all that `figures` needs of it."""

    @abstractmethod
    def figures(self, records: np.ndarray) -> Figures:
        """The scores by their JSON keys, the headline first."""

    def intervals(self, records: np.ndarray) -> Figures:
        """The 95% intervals of the figures, under the same keys."""
        return dict(bootstrap(self.figures, records))

    def badness(self, figures: Figures, train: Split) -> float:
        """What the best checkpoint has least of."""
        return figures[self.config.metric]

    def confusion(self, records: np.ndarray) -> np.ndarray:
        """For a task with classes: counts, with a row for each true class and a column for each predicted one."""
        raise NotImplementedError

    def answers(self, outputs: Tensor) -> list[dict[str, Any]]:
        """For a task that is not dense: what `predict` says of each image."""
        raise NotImplementedError
