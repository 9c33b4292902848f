"""The base of the tasks that give one answer for each image."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.models.network import Network
from filtra_cli.tasks.base import Batch, SampleAnswers, Task
from filtra_cli.tasks.predictors import ImagePredictor


class ImageTask(Task[FittedSplit]):
    """A subclass sets `labels_type`, `predictor_type` and `output`.

    It implements `describe`, `head`, `out_type`, `losses`, `records` and `metrics`.
    """

    predictor_type: ClassVar[type[ImagePredictor]]
    sample_noun = "images"

    def batch(self, split: FittedSplit, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch:
        images = augment.send(to_unit(split.images[rows]), device)
        images = augment.transformed(images, transforms, self.config.augment.fill, self.inputs)
        targets = self.labels.transformed(split.labels[rows], transforms)
        return Batch(images, augment.send(torch.from_numpy(targets), device))

    def sample_answers(self, outputs: Tensor) -> SampleAnswers:
        predictor = self.predictor_type(self.config, self.spec)
        return SampleAnswers(rows=predictor.rows(outputs.double().numpy()))

    def dummy_split(self, images: np.ndarray) -> FittedSplit:
        positions = np.arange(len(images))
        labels = positions % len(self.spec.classes)
        return FittedSplit(images, labels, positions)

    def evaluation_batches(self, split: FittedSplit) -> list[np.ndarray]:
        batch_size = self.config.train.batch_size
        starts = range(batch_size, len(split), batch_size)
        return np.split(np.arange(len(split)), starts)

    def evaluate_batch(
        self, network: Network, split: FittedSplit, rows: np.ndarray, transforms: Transforms
    ) -> tuple[float, np.ndarray]:
        batch = self.batch(split, rows, transforms, network.device)
        outputs = network(batch.images).cpu()
        targets = batch.targets.cpu()
        loss = self.losses(outputs, targets).sum().item()
        return loss, self.records(outputs, targets).numpy()

    @abstractmethod
    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """A row for each image, with all that `metrics` needs to know of it."""
