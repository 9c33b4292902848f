"""Between a torch network and a `Runner`, in both directions."""

from functools import cached_property
from typing import final

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType
from filtra_cli.nn.modes import true_float32
from filtra_cli.symmetry.groups import Element
from filtra_cli.tasks.runner import PixelLayout, Runner, Symmetry


def _channel_matrix(field_type: FieldType, element: Element) -> list[list[float]]:
    unit_vectors = torch.eye(field_type.channels, dtype=torch.float64)
    return field_type.mix(unit_vectors, element).T.tolist()


def symmetries_of(network: Network) -> tuple[Symmetry, ...]:
    """The quarter turns and flips in the group of the network's task, the identity first."""
    group = network.in_type.group
    return tuple(
        Symmetry(
            flip=bool(element.mirror),
            quarter_turns=group.quarter_turns(element),
            input_matrix=network.inputs.matrix(group.degrees(element), bool(element.mirror)).tolist(),
            output_matrix=_channel_matrix(network.out_type, element),
        )
        for element in group.elements
        if group.keeps_grid(element)
    )


def _values_per_pixel(network: Network) -> float:
    features = network.feature_type.channels / network.factor**2
    widths = [features, 2 * network.spec.channels, network.out_type.channels]
    if network.factor > 1:
        return sum(widths)
    if network.config.model.pretrained:
        # Such an encoder may see all of its tile, so a stored run's answers depend on this value.
        return max(widths)
    return 2 * max(widths)


@final
class TorchRunner(Runner):
    """Runs a network on its own device, and in its own dtype."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.config = network.config
        self.spec = network.spec

    @cached_property
    def layout(self) -> PixelLayout:
        network = self.network
        symmetries = symmetries_of(network)
        if self.config.model.conv == "vanilla":
            symmetries = symmetries[:1]
        return PixelLayout(
            network.stride, network.receptive_radius, _values_per_pixel(network), network.out_type.channels, symmetries
        )

    def _tensor(self, array: np.ndarray) -> Tensor:
        reference = self.network.preprocess.mean
        return torch.from_numpy(array).to(reference.dtype).to(reference.device)  # cast first: MPS has no float64

    @torch.no_grad()
    @true_float32()
    def infer(self, images: np.ndarray, moments: np.ndarray | None = None) -> np.ndarray:
        inputs = [images] if moments is None else [images, moments]
        return self.network(*map(self._tensor, inputs)).cpu().numpy()


@final
class RunnerNetwork(Network):
    """Stands in for a network with a runner, such as an export's, so that it can be scored. It has no layers."""

    def __init__(self, runner: Runner) -> None:
        nn.Module.__init__(self)
        self.runner = runner
        self.config = runner.config
        self.spec = runner.spec

    @property
    def device(self) -> torch.device:
        return torch.device("cpu")

    def forward(self, images: Tensor, moments: Tensor | None = None) -> Tensor:
        return torch.from_numpy(self.runner.infer(images.numpy(), None if moments is None else moments.numpy()))
