"""An angle measured on each image: a heading, or an axis with no front. It turns and mirrors with the image."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.schema import Config
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.io.angles import reported
from filtra_cli.models.network import Network
from filtra_cli.tasks.base import Metrics, Row, Score, Task
from filtra_cli.tasks.direction.task import Direction, angle_between, angles
from filtra_cli.tasks.measured_direction.labels import Angles, both_ends

_COLUMNS = 6


class MeasuredDirection(Direction):
    """It has the head and the loss of `Direction`. Its images need not be rotated, as their labels are given."""

    kind = Angles
    plot_file = "angles.png"
    shown = ".4g"
    enough_to_choose = 30

    @classmethod
    def check(cls, config: Config) -> None:
        pass

    def describe(self) -> str:
        return "a measured heading" if self.config.data.period == 360 else "a measured axis"

    @property
    def masked(self) -> bool:
        return self.config.model.mask

    @property
    def rotates_test(self) -> bool:
        return self.config.data.turn_test

    def training_transforms(self, count: int, step: int) -> Transforms:
        return Task.training_transforms(self, count, step)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The error, the true angle and the predicted one."""
        period = self.config.data.period
        true, predicted = angles(targets.double(), period), angles(outputs.double(), period)
        return torch.stack([angle_between(true, predicted, period), true, predicted], 1)

    def metrics(self, records: np.ndarray) -> Metrics:
        return {
            "angle_error_deg": float(records[:, 0].mean()),
            "angle_error_median_deg": float(np.median(records[:, 0])),
        }

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        """Test images from the best to the worst, and then the worst of all."""
        from filtra_cli.plots.canvas import GUESSED, TRUE, Tile, draw_tiles
        from filtra_cli.plots.display import Display

        order, period = np.argsort(score.records[:, 0], kind="stable"), self.config.data.period
        ranks = np.union1d(np.linspace(0, len(order) - 1, 2 * _COLUMNS).round(), np.arange(len(order))[-_COLUMNS - 1 :])
        rows = order[ranks.astype(int)]
        images = list(
            self.batch(split, rows, self.held_out_transforms(split).select(rows), torch.device("cpu")).images.numpy()
        )
        display = Display(images, self.spec)
        tiles = [
            Tile(display.rgb(image), f"{error:.1f}° off", both_ends(true, period), both_ends(predicted, period))
            for image, (error, true, predicted) in zip(images, score.records[rows], strict=True)
        ]
        title = (
            f"Test images from best to worst; the mean error of all {len(order):,} is {score.records[:, 0].mean():.2f}°"
        )
        grid = [tiles[start : start + _COLUMNS] for start in range(0, len(tiles), _COLUMNS)]
        draw_tiles(grid, title, path, 1.6, {"true": TRUE, "predicted": GUESSED})

    def exported(self) -> dict[str, object]:
        return {"period": self.config.data.period}

    def answers(self, outputs: Tensor) -> list[Row]:
        return [{**reported(angle, self.config.data)} for angle in angles(outputs, self.config.data.period).tolist()]
