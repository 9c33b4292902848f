"""A network's plain-torch equal, traced by `torch.export`. Every format is written from that."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.export import Dim, ExportedProgram

from filtra_cli.nn import to_plain
from filtra_cli.tools.export.spectral import use_spectra

INPUT = "images"


@dataclass(frozen=True)
class Traced:
    """`free` names the input's axes that may have any length, and `output` is the result's name."""

    program: ExportedProgram
    free: dict[int, str]
    output: str


def trace(
    network: torch.nn.Module, example: Tensor, output: str, multiple: int | None = None, engine: str = "dense"
) -> Traced:
    """The batch is free; and with `multiple`, so are the height and width, in steps of that."""
    plain = to_plain(network, example).requires_grad_(False)
    if engine == "spectral":
        use_spectra(plain, example)
    for tensor in (*plain.parameters(), *plain.buffers()):
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    free = {0: "batch"} | ({2: "height", 3: "width"} if multiple else {})
    lengths = {axis: multiple * Dim(name, min=2) if axis and multiple else Dim(name) for axis, name in free.items()}
    program = torch.export.export(plain, (example,), dynamic_shapes=(lengths,))
    for node in program.graph.nodes:
        for key in ("stack_trace", "nn_module_stack"):  # they would carry this installation's paths and classes
            node.meta.pop(key, None)
    return Traced(program, free, output)
