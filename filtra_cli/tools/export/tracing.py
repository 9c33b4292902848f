"""A network's plain-torch equal, traced by `torch.export`. Every format is written from that."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.export import Dim, ExportedProgram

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


def trace(
    network: torch.nn.Module, example: Tensor, output: str, size_multiple: int | None = None, engine: str = "dense"
) -> Traced:
    """Trace for any batch size; and with `size_multiple`, for any height and width that are multiples of it."""
    plain = to_plain(network, example).requires_grad_(False)
    if engine == "spectral":
        convert_to_spectral(plain, example)
    for tensor in (*plain.parameters(), *plain.buffers()):
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    free_axes = {0: "batch"}
    lengths: dict[int, Any] = {0: Dim("batch")}
    if size_multiple:
        for axis, name in ((2, "height"), (3, "width")):
            free_axes[axis] = name
            lengths[axis] = size_multiple * Dim(name, min=2)  # torch.export treats a length of 1 as a special case
    program = torch.export.export(plain, (example,), dynamic_shapes=(lengths,))
    for node in program.graph.nodes:
        for key in ("stack_trace", "nn_module_stack"):  # they would carry this installation's paths and classes
            node.meta.pop(key, None)
    return Traced(program, free_axes, output)
