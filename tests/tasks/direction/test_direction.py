"""The losses for a direction, and images that have none."""

import numpy as np
import pytest
import torch
from examples import needle
from helpers import task_for

from filtra_cli import build_model, predict

UP = torch.tensor([[0.0, 1.0]])


def laplace(outputs, targets):
    return task_for("kmnist-d8-reg", {"train.direction_loss": "laplace"}).losses(outputs, targets)


def arrows(degrees):
    return torch.stack([-degrees.deg2rad().sin(), degrees.deg2rad().cos()], 1)


@pytest.mark.parametrize(("max_error", "length"), [(2, 5.64), (20, 0.496), (180, 0)])
def test_the_laplace_loss_asks_for_a_longer_vector_where_the_errors_are_smaller(max_error, length):
    targets = arrows(torch.linspace(-max_error, max_error, 2001))
    lengths = torch.linspace(0.001, 8, 800)
    losses = laplace((lengths[:, None] * UP).repeat_interleave(len(targets), 0), targets.repeat(len(lengths), 1))
    assert lengths[losses.view(len(lengths), -1).mean(1).argmin()].item() == pytest.approx(length, abs=0.03)


def test_the_laplace_loss_grows_with_the_angle_whatever_the_length():
    for length in 0.01, 1, 30:
        assert (laplace(length * arrows(torch.arange(0.0, 180, 5)), UP).diff() > 0).all()


def test_the_laplace_loss_has_a_gradient_for_a_blank_image_and_for_a_perfect_answer():
    outputs = torch.cat([0 * UP, UP]).requires_grad_()
    (gradient,) = torch.autograd.grad(laplace(outputs, UP).sum(), outputs)
    assert gradient.isfinite().all()
    assert gradient.abs().max() < 20
    assert (gradient[:, 1] < 0).all()


@pytest.mark.parametrize(
    ("settings", "bar_has_angle"),
    [({}, False), ({"data.angle_column": "angle"}, False), ({"data.angle_column": "angle", "data.period": 180}, True)],
)
def test_a_blank_or_symmetric_image_has_no_angle(settings, bar_has_angle):
    model = build_model("images", {"task": "direction", "data.channels": 1, "model.width": 0.2, **settings}).eval()
    bar = needle(30, pointed=False)
    cross = np.maximum(bar, np.rot90(bar))
    for image in (np.zeros((21, 21), np.uint8), np.full((21, 30), 77, np.uint8), cross):
        assert predict(model, image)["angle_deg"] is None
    assert (predict(model, bar)["angle_deg"] is not None) == bar_has_angle
    assert 0 <= predict(model, needle(30))["angle_deg"] < 360
