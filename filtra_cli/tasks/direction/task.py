"""The direction of "up", as a vector that rotates with the image. The labels are the rotations that we apply."""

from dataclasses import replace
from typing import final

import numpy as np
from torch import Tensor

from filtra_cli.config.schema import Config
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.errors import InputError
from filtra_cli.tasks.direction.labels import Upright
from filtra_cli.tasks.direction.metrics import angle_metrics
from filtra_cli.tasks.direction.predicting import DirectionPredictor
from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.shared.vector_task import VectorTask, angle_between, angles


@final
class Direction(VectorTask):
    labels_type = Upright
    predictor_type = DirectionPredictor
    number_format = ".1f"

    @classmethod
    def check(cls, config: Config) -> None:
        if not config.augment.rotate:
            raise InputError("The direction task needs augment.rotate: its labels are the rotations that we apply.")

    def describe(self) -> str:
        return "direction"

    @property
    def masked(self) -> bool:
        """The corners of a rotated square would give the angle away."""
        return True

    @property
    def rotates_test(self) -> bool:
        return True

    def training_transforms(self, count: int, step: int) -> Transforms:
        always_rotated = replace(self.config.augment, unturned=0.0)
        return augment.training_transforms(always_rotated, self.spec.size, count, self.config.train.seed, step)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return angle_between(angles(outputs.double()), angles(targets.double()))

    def metrics(self, records: np.ndarray) -> Metrics:
        return angle_metrics(records)
