"""An angle measured on each image: a heading, or an axis with no front. It rotates and flips with the image."""

from pathlib import Path
from typing import final

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.models.network import Network
from filtra_cli.tasks.base import ChanceLevel, Score
from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.measured_direction.labels import Angles
from filtra_cli.tasks.measured_direction.metrics import angle_metrics
from filtra_cli.tasks.measured_direction.predicting import AnglePredictor
from filtra_cli.tasks.shared.angle_chance import angle_chance_level
from filtra_cli.tasks.shared.vector_task import VectorTask, angle_between, angles


@final
class MeasuredDirection(VectorTask):
    labels_type = Angles
    predictor_type = AnglePredictor
    plot_file = "angles.png"
    number_format = ".4g"
    min_validation_images = 30

    def describe(self) -> str:
        return "a measured heading" if self.config.data.period == 360 else "a measured axis"

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        period = self.config.data.period
        true = angles(targets.double(), period)
        predicted = angles(outputs.double(), period)
        return torch.stack([angle_between(true, predicted, period), true, predicted], 1)

    def metrics(self, records: np.ndarray) -> Metrics:
        return angle_metrics(records)

    def chance_level(self) -> ChanceLevel:
        return angle_chance_level(self.config.data)

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.measured_direction import plots

        rows = plots.images_to_show(score.records)
        transforms = self.held_out_transforms(split).select(rows)
        images = self.batch(split, rows, transforms, torch.device("cpu")).images.numpy()
        plots.draw_angles(list(images), rows, score.records, self.spec, self.config.data.period, path)
