"""The base of the tasks whose answer is one angle for each image, which the network gives as a vector (x, y)."""

from collections import OrderedDict

import torch
from torch import Tensor, nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldSequential, FieldType, Group
from filtra_cli.tasks.info import Comparison
from filtra_cli.tasks.per_image import ImageTask
from filtra_cli.tasks.shared.angles import arrow_angles

_INITIAL_OUTPUT_SCALE = 0.25  # so that the outputs start within the unit circle, where the targets lie
_CONCENTRATION_PER_LENGTH = 10  # the Laplace loss reads a vector of length 1 as a mean error of about 5°


def angles(vectors: Tensor, period: int = 360) -> Tensor:
    """The angle of each vector of a batch, in degrees counter-clockwise from up, from 0 up to the period."""
    x, y = vectors.unbind(1)
    degrees = torch.atan2(-x, y).rad2deg() * (period / 360)
    return degrees % period % period  # the first remainder of a tiny negative angle rounds to the period itself


def angle_between(first: Tensor, second: Tensor, period: int = 360) -> Tensor:
    """The absolute difference in degrees, the shorter way round."""
    return ((first - second + period / 2) % period - period / 2).abs()


def _lengths(vectors: Tensor, epsilon: float) -> Tensor:
    """`epsilon` keeps the gradient finite for a vector of length zero."""
    return (vectors.square().sum(1) + epsilon).sqrt()


def laplace_losses(outputs: Tensor, targets: Tensor) -> Tensor:
    """The negative log-likelihood of the targets under a Laplace distribution about each output's direction.

    The output's length sets the concentration, whose best value is 1 / error - π / 4. That is zero for a blind
    guess, whose mean error, as a chord of the unit circle, is 4 / π.
    """
    lengths = _lengths(outputs, 1e-12)
    errors = _lengths(outputs / lengths[:, None] - targets, 1e-6)
    concentration = _CONCENTRATION_PER_LENGTH * lengths
    return concentration * errors - (concentration + torch.pi / 4).log()


class VectorTask(ImageTask):
    """Has the head and the loss. The targets are unit vectors."""

    output = "direction"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        """Global pooling, then 1x1 convolutions to the vector. On a pretrained encoder, the head is linear."""
        linear = bool(make.config.pretrained)
        hidden = source if linear else make.features(make.config.hidden)
        # The output layer is built first. Another order would change the weights that a seed gives.
        output = make.conv(hidden, self.out_type(make.group), 1)
        if make.config.start == "he":
            for weight in output.parameters():
                weight.data.mul_(_INITIAL_OUTPUT_SCALE)

        layers = OrderedDict[str, nn.Module](pool=make.global_pool(source))
        if not linear:
            layers["hidden"] = make.conv(source, hidden, 1, bias=True)
            layers["relu"] = make.relu(hidden)
        layers["output"] = output
        layers["flatten"] = nn.Flatten()
        return FieldSequential(layers)

    def out_type(self, group: Group) -> FieldType:
        return FieldType.vector(group, frequency=360 // self.config.data.period)

    def compare(self, outputs: Tensor, targets: Tensor) -> list[Comparison]:
        """The angles are in degrees counter-clockwise from up, whatever the convention of the labels' table."""
        period = self.config.data.period
        true_angles = angles(targets.double(), period)
        predicted_angles = angles(outputs.double(), period)
        errors = angle_between(true_angles, predicted_angles, period)
        return [
            Comparison(
                true,
                predicted,
                {"angle_error_deg": error},
                true_arrows=arrow_angles(true, period),
                predicted_arrows=arrow_angles(predicted, period),
            )
            for true, predicted, error in torch.stack([true_angles, predicted_angles, errors], 1).tolist()
        ]

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.config.train.direction_loss == "laplace":
            return laplace_losses(outputs, targets)
        if self.config.train.direction_loss == "mse":
            return (outputs - targets).square().mean(1)
        return _lengths(outputs - targets, 1e-8)
