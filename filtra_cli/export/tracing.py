"""A network's plain-torch equal, traced by `torch.export`. Every format is written from that."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.export import Dim, ExportedProgram

from filtra_cli.nn import to_plain

INPUT = "images"


@dataclass(frozen=True)
class Traced:
    """`free` names the input's axes that may have any length, and `output` is the result's name."""

    program: ExportedProgram
    free: dict[int, str]
    output: str


def trace(network: torch.nn.Module, example: Tensor, output: str) -> Traced:
    plain = to_plain(network, example).requires_grad_(False)
    for tensor in (*plain.parameters(), *plain.buffers()):
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    program = torch.export.export(plain, (example,), dynamic_shapes=({0: Dim("batch")},))
    for node in program.graph.nodes:
        for key in ("stack_trace", "nn_module_stack"):  # they would carry this installation's paths and classes
            node.meta.pop(key, None)
    return Traced(program, {0: "batch"}, output)
