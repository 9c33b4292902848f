"""What TensorBoard shows of a network on a few sample images: its answers, and its error of equivariance."""

import json
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.plots.display import Display
from filtra_cli.symmetry.groups import Element, Group
from filtra_cli.tasks.build import task_of

_TINY_NORM = 1e-12  # Keeps an output of zeros from being divided by zero.


class Predictions(NamedTuple):
    """The samples side by side, as RGB shaped (y, x, 3); and, unless the answers are drawn below, a line for each."""

    image: np.ndarray
    text: str


def _probed_elements(group: Group) -> dict[str, Element]:
    """By tag: the quarter turn, the flip, and a smallest rotation that leaves the grid, where the group has them."""
    elements = {}
    if group.rotations % 4 == 0:
        elements["equivariance/quarter_turn"] = Element(mirror=0, turn=group.rotations // 4)
    if group.mirrors:
        elements["equivariance/flip"] = Element(mirror=1, turn=0)
    smallest_rotation = Element(mirror=0, turn=1)
    if not group.keeps_grid(smallest_rotation):
        elements["equivariance/smallest_rotation"] = smallest_rotation
    return elements


@torch.no_grad()
@true_float32()
def equivariance_errors(network: Network, images: Tensor) -> dict[str, float]:
    """By tag, |f(g·x) - g·f(x)| / |f(x)| for a few elements g. `check-equivariance` is the thorough test."""
    frozen = freeze(network)
    outputs = frozen(images)
    errors = {}
    for tag, element in _probed_elements(network.in_type.group).items():
        actual = frozen(network.in_type.transform(images, element))
        expected = network.out_type.transform(outputs, element)
        errors[tag] = float((actual - expected).norm() / (outputs.norm() + _TINY_NORM))
    return errors


@torch.no_grad()
@true_float32()
def draw_predictions(network: Network, images: Tensor) -> Predictions:
    outputs = freeze(network)(images).cpu()
    pixels = list(images.cpu().numpy())
    display = Display(pixels, network.spec)
    strip = np.hstack([display.rgb(image) for image in pixels])

    answers = task_of(network).sample_answers(outputs)
    if answers.images:
        return Predictions(np.vstack([strip, np.hstack(answers.images)]), "")
    lines = [f"{number}: {json.dumps(row, ensure_ascii=False)}" for number, row in enumerate(answers.rows, 1)]
    return Predictions(strip, "\n".join(lines))
