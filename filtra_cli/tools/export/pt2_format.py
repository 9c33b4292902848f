"""The pt2 format, which is `torch.export`'s own: the traced program as it is."""

import io
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from filtra_cli.tools.export.tracing import Traced


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    buffer = io.BytesIO()
    torch.export.save(traced.program, buffer, extra_files={"metadata.json": json.dumps(metadata)})
    path.write_bytes(buffer.getbuffer())


def load(path: Path) -> Callable[[Tensor], Tensor]:
    """A function from a batch of images to the outputs."""
    with warnings.catch_warnings(action="ignore"):
        return torch.export.load(io.BytesIO(path.read_bytes())).module()
