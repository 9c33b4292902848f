"""Writing a program through `torch.export`."""

import io
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from filtra_cli.export.program import Program


class _Plain(nn.Module):
    def __init__(self, program: Program) -> None:
        super().__init__()
        self.steps, self.names = program.steps, {name: name.replace(".", "_") for name in program.tensors}
        for name, attribute in self.names.items():
            self.register_buffer(attribute, program.tensors[name])

    def forward(self, images: Tensor) -> Tensor:
        return Program(self.steps, {name: getattr(self, attribute) for name, attribute in self.names.items()}).run(
            images
        )


def write(program: Program, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    exported = torch.export.export(_Plain(program), (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)  # it would carry the paths of this installation
    buffer = io.BytesIO()
    torch.export.save(exported, buffer, extra_files={"metadata.json": json.dumps(metadata)})
    path.write_bytes(buffer.getbuffer())


def load(path: Path) -> Callable[[Tensor], Tensor]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.export.load(io.BytesIO(path.read_bytes())).module()
