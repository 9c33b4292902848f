"""A network's plain-torch equal, traced by `torch.export`. Every format is written from that."""

import copy
from dataclasses import dataclass
from typing import Any, final

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from filtra_cli.models.network import Network
from filtra_cli.nn import to_plain
from filtra_cli.tools.export.spectral import convert_to_spectral

INPUT = "images"


@dataclass(frozen=True)
class Traced:
    """A traced network.

    Attributes:
        program: The graph and its weights.
        free_axes: The name of each axis of the input that may have any length, by its position.
        output: The name of the result.
    """

    program: ExportedProgram
    free_axes: dict[int, str]
    output: str


def no_moments(channels: int) -> Tensor:
    """The value of the second input that makes each image use its own moments. No variance is negative."""
    return torch.full((1, 2, channels), -1.0)


@final
class _PreprocessWithMoments(nn.Module):
    """Standardises by the moments given, as a tile needs; or if they are negative, by the image's own."""

    def __init__(self, network: Network, plain_preprocess: nn.Module) -> None:
        super().__init__()
        self.by_moments = copy.deepcopy(network.preprocess)
        self.by_image = plain_preprocess

    def forward(self, x: Tensor, moments: Tensor) -> Tensor:
        has_moments = moments[:, 1].sum() >= 0
        return torch.where(has_moments, self.by_moments(x, moments).contiguous(), self.by_image(x))


def trace(
    network: Network,
    example: Tensor,
    output: str,
    size_multiple: int | None = None,
    engine: str = "dense",
    with_moments: bool = False,
) -> Traced:
    """Trace for any batch size; and with `size_multiple`, for any height and width that have the example's remainders.

    `with_moments` adds a second input, for the moments of a tile's whole image.
    """
    plain: Any = to_plain(network, example).requires_grad_(False)
    if with_moments:
        plain.preprocess = _PreprocessWithMoments(network, plain.preprocess)
    if engine == "spectral":
        convert_to_spectral(plain, example)
    for tensor in (*plain.parameters(), *plain.buffers()):
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    free_axes = {0: "batch"}
    lengths: dict[int, Any] = {0: Dim("batch")}
    if size_multiple:
        for axis, name in ((2, "height"), (3, "width")):
            free_axes[axis] = name
            strides = Dim(name, min=2)  # torch.export treats a length of 1 as a special case
            lengths[axis] = size_multiple * strides + example.shape[axis] % size_multiple
            if size_multiple == 1:  # a network that pads by itself has conditions on the size that `Dim` refuses
                lengths[axis] = Dim.DYNAMIC
    if with_moments:
        moments = no_moments(network.spec.channels)
        program = torch.export.export(plain, (example, moments), dynamic_shapes=(lengths, None))
    else:
        program = torch.export.export(plain, (example,), dynamic_shapes=(lengths,))
    for node in program.graph.nodes:
        for key in ("stack_trace", "nn_module_stack"):  # they would carry this installation's paths and classes
            node.meta.pop(key, None)
    return Traced(program, free_axes, output)
