"""Writing a program as safetensors, with its steps in the metadata."""

import json
from collections.abc import Callable
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from filtra_cli.export.program import Program


def write(program: Program, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    path.write_bytes(save(program.tensors, {**metadata, "steps": json.dumps(program.steps)}))


def load(path: Path) -> Callable[[Tensor], Tensor]:
    with safe_open(path, "pt") as file:
        names = file.keys()
        return Program(
            json.loads(file.metadata()["steps"]), {name: file.get_tensor(name).clone() for name in names}
        ).run
