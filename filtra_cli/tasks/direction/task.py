"""Where "up" went: a vector (x, y) that moves with the image. The labels are the rotations that we apply."""

from collections import OrderedDict
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.schema import Config
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.errors import InputError
from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldSequential, FieldType, Group
from filtra_cli.tasks.base import Metrics, Row
from filtra_cli.tasks.direction.labels import Upright
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.per_image import ImageTask


def angles(directions: Tensor, period: int = 360) -> Tensor:
    """Degrees counter-clockwise from up, from 0 up to the period, over which the vector makes a whole turn."""
    return torch.atan2(-directions[:, 0], directions[:, 1]).rad2deg() * (period / 360) % period % period


def angle_between(first: Tensor, second: Tensor, period: int = 360) -> Tensor:
    return ((first - second + period / 2) % period - period / 2).abs()


def laplace_losses(outputs: Tensor, targets: Tensor) -> Tensor:
    """The negative log-likelihood of the targets, where an output's length says how sure its direction is.

    The best sureness is 1 / error - π / 4. That is zero for a blind guess, whose mean error is 4 / π.
    """
    lengths = (outputs.square().sum(1) + 1e-12).sqrt()
    errors, sureness = ((outputs / lengths[:, None] - targets).square().sum(1) + 1e-6).sqrt(), 10 * lengths
    return sureness * errors - (sureness + torch.pi / 4).log()


class Direction(ImageTask):
    kind: ClassVar[type[Labels]] = Upright
    output = "direction"
    shown = ".1f"

    @property
    def masked(self) -> bool:
        """The corners of a turned square would give the angle away."""
        return True

    @property
    def rotates_test(self) -> bool:
        return True

    @classmethod
    def check(cls, config: Config) -> None:
        if not config.augment.rotate:
            raise InputError("The direction task needs augment.rotate: its labels are the rotations that we apply.")

    def describe(self) -> str:
        return "direction"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        """Pool over space, then 1x1 convolutions to a vector that turns with the image: one, if it must be linear."""
        hidden = source if make.config.pretrained else make.features(make.config.hidden)
        output = make.conv(hidden, self.out_type(make.group), 1)
        if make.config.start == "he":
            for weight in output.parameters():
                weight.data.mul_(0.25)  # start within the unit circle, where the targets lie
        layers = OrderedDict[str, nn.Module](pool=make.global_pool(source))
        if not make.config.pretrained:
            layers.update(hidden=make.conv(source, hidden, 1, bias=True), relu=make.relu(hidden))
        return FieldSequential(OrderedDict(**layers, output=output, flatten=nn.Flatten()))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.vector(group, 360 // self.config.data.period)

    def training_transforms(self, count: int, step: int) -> Transforms:
        always_turned = replace(self.config.augment, unturned=0.0)
        return augment.training_transforms(always_turned, self.spec.size, count, self.config.train.seed, step)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.config.train.direction_loss == "laplace":
            return laplace_losses(outputs, targets)
        if self.config.train.direction_loss == "mse":
            return (outputs - targets).square().mean(1)
        return ((outputs - targets).square().sum(1) + 1e-8).sqrt()

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return angle_between(angles(outputs.double()), angles(targets.double()))

    def metrics(self, records: np.ndarray) -> Metrics:
        return {"angle_error_deg": float(records.mean())}

    def answers(self, outputs: Tensor) -> list[Row]:
        return [{"angle_deg": angle} for angle in angles(outputs).tolist()]
