"""Exporting a network: write, reload, compare, and only then put the file in place."""

import importlib
import json
from dataclasses import asdict
from pathlib import Path

import torch

from filtra_cli import files
from filtra_cli.errors import FiltraError
from filtra_cli.messages import warn
from filtra_cli.models.network import AnyUNet, Network
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks.build import task_of
from filtra_cli.tools.export.tracing import trace
from filtra_cli.version import __version__

TOLERANCE = 1e-4


def _metadata(network: Network, size: tuple[int, int]) -> dict[str, str]:
    spec, data = network.spec, network.config.data
    # A reader of format 1 knows only `value_range`, and so can serve any run whose channels share a span.
    plain = spec.scaling is None or (spec.scaling.shared is not None and not data.bands)
    return {
        "filtra": __version__,
        "export_format": "3" if data.centre_crop or spec.isotropic else "1" if plain else "2",
        "task": network.config.task,
        "group": network.config.model.group,
        "classes": json.dumps(network.spec.classes),
        "input_size": json.dumps([network.spec.channels, *size]),
        "value_range": json.dumps(network.spec.value_range),
        "scaling": json.dumps(spec.scaling and asdict(spec.scaling)),
        "bands": json.dumps(data.bands or None),
        "masks": json.dumps(spec.masks and asdict(spec.masks)),
        "centre_crop": json.dumps(data.centre_crop),
        "plane": json.dumps(data.plane),
        "level": json.dumps(data.level),
        **{key: json.dumps(value) for key, value in task_of(network).exported().items()},
    }


def _probes(network: Network, count: int, size: tuple[int, int]) -> torch.Tensor:
    """Images with the mean and spread of the data, which may fill very little of [0, 1]."""
    rough = rough_images(count, network.spec.channels, size).float()
    return (rough - 0.5) * 3.5 * network.preprocess.std + network.preprocess.mean


@torch.no_grad()
def export(
    network: Network, kind: str, path: Path, size: tuple[int, int] | None = None, engine: str = "dense"
) -> float:
    """Write `onnx`, `pt2` or `safetensors`, and return the reloaded file's relative error."""
    writer = importlib.import_module(f"filtra_cli.tools.export.{kind}_format")
    spec, backbone, task, multiple = network.spec, network.backbone, task_of(network), None
    if size is None and isinstance(backbone, AnyUNet):
        multiple = network.stride
        size = (multiple * max(3, -(-spec.size // multiple)),) * 2
        if engine == "spectral" or not backbone.free_size:
            multiple = None
            warn(f"This export takes images of one size, here {size[0]}x{size[1]}. Choose it with --size.")
    size = size or (spec.size, spec.size)
    network.require_size(min(size))
    images = _probes(network, 4, size)
    # Batches of other sizes than the example's show what is free.
    batches = [images[:1], images[1:], *([_probes(network, 1, (2 * multiple, 11 * multiple))] if multiple else [])]
    expected = torch.cat([network.eval()(batch).flatten() for batch in batches])
    with files.replacing(path) as staged:
        metadata = _metadata(network, size) | {"size_multiple": json.dumps(multiple), "engine": engine}
        writer.write(trace(network, images[:2].clone(), task.output, multiple, engine), metadata, staged)
        reloaded = writer.load(staged)
        found = torch.cat([reloaded(batch).flatten() for batch in batches])
        error = ((found - expected).abs().max() / expected.abs().max()).item()
        if not error < TOLERANCE:
            raise FiltraError(f"The {kind} export differs from the network by {error:.1e}, so it was not written.")
    return error
