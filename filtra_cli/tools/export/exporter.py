"""Exporting a network: write, reload, compare, and only then put the file in place."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from filtra_cli import files
from filtra_cli.data.splitting.history import History
from filtra_cli.errors import FiltraError
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.exports import EXPORT_FORMAT, run_metadata
from filtra_cli.runs.provenance import Provenance
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.runner import Runner
from filtra_cli.tasks.torch_runner import TorchRunner
from filtra_cli.tools.export import onnx_format, pt2_format, safetensors_format
from filtra_cli.tools.export.tracing import trace
from filtra_cli.version import __version__

# Each has `write(traced, metadata, path)` and `load(path)`.
WRITERS = {"onnx": onnx_format, "pt2": pt2_format, "safetensors": safetensors_format}
TOLERANCE = 1e-4  # of the largest output; float32 rounding stays well below it
_MIN_EXAMPLE_STRIDES = 3  # a U-Net's example is at least so many strides wide, above the 2 that tracing allows
_PROBE_CONTRAST = 3.5  # about 1 over the standard deviation of `rough_images`


def _as_json(values: dict[str, Any]) -> dict[str, str]:
    return {key: json.dumps(value) for key, value in values.items()}


def _metadata(network: Network, size: tuple[int, int]) -> dict[str, str]:
    """What a program needs to prepare the network's input and to decode its output. docs/export.md lists the keys."""
    spec = network.spec
    data = network.config.data
    as_text = {
        "filtra": __version__,
        "export_format": str(EXPORT_FORMAT),
        "task": network.config.task,
        "group": network.config.model.group,
    }
    values = {
        "classes": spec.classes,
        "input_size": [spec.channels, *size],
        "scaling": asdict(spec.scaling),
        "isotropic": spec.isotropic,
        "bands": data.bands or None,
        "masks": None if spec.masks is None else asdict(spec.masks),
        "centre_crop": data.centre_crop,
        "plane": data.plane,
        "level": data.level,
        "inputs": data.inputs or None,
        "y_axis": data.y_axis,
        **task_of(network).export_metadata(),
    }
    return as_text | _as_json(values)


def _probe_images(network: Network, count: int, size: tuple[int, int]) -> torch.Tensor:
    """Random images with the mean and standard deviation of the data, which may fill very little of [0, 1]."""
    images = rough_images(count, network.spec.channels, size).float()
    standardised = (images - 0.5) * _PROBE_CONTRAST
    return standardised * network.preprocess.std + network.preprocess.mean


def _default_size(network: Network, engine: str) -> tuple[tuple[int, int], int | None]:
    """The height and width to trace at; and what other sizes must be multiples of, or `None` if the size is fixed."""
    side = network.spec.size
    if not network.per_pixel:
        return (side, side), None
    side = network.stride * max(_MIN_EXAMPLE_STRIDES, math.ceil(side / network.stride))
    if engine == "spectral" or not network.free_size:
        warn(f"This export takes images of one size, here {side}x{side}. Choose it with --size.")
        return (side, side), None
    return (side, side), network.stride


def require_same_on_tiles(network: Network, runner: Runner) -> None:
    """Refuse a U-Net's runner unless it equals the network on even and odd sides, under another image's moments."""
    std = network.preprocess.std.flatten()
    moments = torch.stack([network.preprocess.mean.flatten(), 2 * std.square()])[None].numpy()
    for extra_rows, extra_columns in [(2, 6), (2, 5), (3, 6), (3, 5)]:
        size = (2 * network.stride + extra_rows, 3 * network.stride + extra_columns)
        images = _probe_images(network, 1, size).numpy()
        expected = TorchRunner(network).infer(images, moments)
        error = np.abs(runner.infer(images, moments) - expected).max() / np.abs(expected).max()
        if not error < TOLERANCE:
            raise FiltraError(
                f"On an image of {size[0]}x{size[1]}, the bundle differs from the network by {error:.1e}, "
                "so it was not written. Export with --out instead."
            )


def _flat_outputs(model: Callable[[torch.Tensor], torch.Tensor], batches: list[torch.Tensor]) -> torch.Tensor:
    return torch.cat([model(batch).flatten() for batch in batches])


@torch.no_grad()
def export(
    network: Network,
    file_format: str,
    path: Path,
    size: tuple[int, int] | None = None,
    engine: str = "dense",
    provenance: Provenance | None = None,
    *,
    history: History | None = None,
    remainders: tuple[int, int] = (0, 0),
    any_size: bool = False,
) -> float:
    """Write a network to a file, and return the error of the reloaded file, relative to the largest output.

    Args:
        network: On the CPU. It is put in eval mode.
        file_format: `onnx`, `pt2` or `safetensors`.
        path: It is left as it was if the error is not below `TOLERANCE`.
        size: The input's height and width. By default it is the training size, or free for a U-Net.
        engine: `dense` for convolutions, or `spectral` for matrix products.
        provenance: Where the weights came from, for the metadata.
        history: The images that the network has seen, which ONNX records so that `eval` can leave them out.
        remainders: For a free size, what the height and the width exceed a multiple of the stride by: 0 or 1.
        any_size: For a free size, keep the network's own padding in the graph, which then needs no multiple.
    """
    writer = WRITERS[file_format]
    size_multiple = None
    if size is None:
        size, size_multiple = _default_size(network, engine)
    if size_multiple and any_size:
        remainders = (1, 3)  # so that the trace has the padding in it, and is not square
    network.require_size(min(size))

    def probe(count: int, height: int, width: int) -> torch.Tensor:
        return _probe_images(network, count, (height + remainders[0], width + remainders[1]))

    images = probe(4, *size)
    example = images[:2].clone()
    # These differ from the example along each free axis, to show that it really is free.
    batches = [images[:1], images[1:]]
    if size_multiple:
        batches.append(probe(1, 2 * size_multiple, 11 * size_multiple))
    if size_multiple and any_size:
        batches.append(_probe_images(network, 1, size))
        size_multiple = 1
    expected = _flat_outputs(network.eval(), batches)

    metadata = _metadata(network, size) | {"size_multiple": json.dumps(size_multiple), "engine": engine}
    metadata |= _as_json((provenance or Provenance())._asdict())
    with_moments = False
    if file_format == "onnx":
        metadata |= run_metadata(network, history) | {"precision": "float32", "odd_sizes": "false"}
        with_moments = size_multiple is not None and network.config.model.standardise != "dataset"
    traced = trace(network, example, task_of(network).output, size_multiple, engine, with_moments)
    with files.replacing(path) as staged:
        writer.write(traced, metadata, staged)
        actual = _flat_outputs(writer.load(staged), batches)
        error = ((actual - expected).abs().max() / expected.abs().max()).item()
        if not error < TOLERANCE:  # also if it is NaN
            raise FiltraError(
                f"The {file_format} export differs from the network by {error:.1e}, so it was not written."
            )
    return error
