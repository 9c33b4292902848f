"""The base of the tasks that give one answer for each image."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.errors import InputError, NotFinite
from filtra_cli.models.network import Network
from filtra_cli.tasks.base import Batch, Row, Task
from filtra_cli.tasks.outputs import PredictOptions


class ImageTask(Task[FittedSplit]):
    taken = "images"

    def batch(self, split: FittedSplit, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch:
        images = augment.transformed(
            augment.send(to_unit(split.images[rows]), device), transforms, self.config.augment.fill
        )
        return Batch(
            images, augment.send(torch.from_numpy(self.labels.transformed(split.labels[rows], transforms)), device)
        )

    def stand_in(self, images: np.ndarray) -> FittedSplit:
        return FittedSplit(images, np.arange(len(images)) % len(self.spec.classes), np.arange(len(images)))

    def pieces(self, split: FittedSplit) -> list[np.ndarray]:
        size = self.config.train.batch_size
        return np.split(np.arange(len(split)), range(size, len(split), size))

    @abstractmethod
    def records(self, outputs: Tensor, targets: Tensor) -> Tensor: ...

    def scored(
        self, network: Network, split: FittedSplit, rows: np.ndarray, transforms: Transforms
    ) -> tuple[float, np.ndarray]:
        batch = self.batch(split, rows, transforms, network.device)
        outputs, targets = network(batch.images).cpu(), batch.targets.cpu()
        return self.losses(outputs, targets).sum().item(), self.records(outputs, targets).numpy()

    @abstractmethod
    def answers(self, outputs: Tensor) -> list[Row]:
        """What `predict` says of each image."""

    def answer(self, network: Network, image: Inputs, probabilities: bool) -> Row:
        if probabilities:
            raise InputError("probabilities=True is for masks and objects. Any other answer has its own already.")
        row, *others = self.predict(network, image, PredictOptions())
        if others:
            raise InputError(f"{row['path']} is a stack of {len(others) + 1} images. Choose one with plane=.")
        return row

    def predict(self, network: Network, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        """A stack gets a row for each `frame`. A run of format 1 or 2 answers for the first alone, as it always has."""
        if options != PredictOptions():
            raise InputError(
                "--out and the files in it are for masks and objects. To keep these answers, use --csv > FILE."
            )
        items = (
            ({"path": image.name, **({"frame": image.frame.number + 1} if image.frame else {})}, row)
            for image, row in inputs.fitted(frames=not self.spec.reading.first_frame_only)
        )
        while batch := list(islice(items, self.config.train.batch_size)):
            names, rows = zip(*batch, strict=True)
            outputs = network(to_unit(np.stack(rows)).to(network.device)).cpu().double()
            if not outputs.isfinite().all():
                raise NotFinite
            yield from (name | answer for name, answer in zip(names, self.answers(outputs), strict=True))
