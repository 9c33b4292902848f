"""Exporting a network: write, reload, compare, and only then put the file in place."""

import importlib
import json
from dataclasses import asdict
from pathlib import Path

import torch

from filtra_cli import __version__, files
from filtra_cli.errors import FiltraError
from filtra_cli.export.tracing import trace
from filtra_cli.models.network import Network
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tasks import task_of

TOLERANCE = 1e-4


def _metadata(network: Network, size: tuple[int, int]) -> dict[str, str]:
    spec, data = network.spec, network.config.data
    # A reader of format 1 knows only `value_range`, and so can serve any run whose channels share a span.
    plain = spec.scaling is None or (spec.scaling.shared is not None and not data.bands)
    return {
        "filtra": __version__,
        "export_format": "1" if plain else "2",
        "task": network.config.task,
        "group": network.config.model.group,
        "classes": json.dumps(network.spec.classes),
        "input_size": json.dumps([network.spec.channels, *size]),
        "value_range": json.dumps(network.spec.value_range),
        "scaling": json.dumps(spec.scaling and asdict(spec.scaling)),
        "bands": json.dumps(data.bands or None),
        "plane": json.dumps(data.plane),
    }


@torch.no_grad()
def export(network: Network, kind: str, path: Path, size: tuple[int, int] | None = None) -> float:
    """Write `onnx`, `pt2` or `safetensors`, and return the reloaded file's relative error."""
    writer = importlib.import_module(f"filtra_cli.export.{kind}_format")
    size = size or (network.spec.size, network.spec.size)
    network.require_size(min(size))
    images = rough_images(4, network.spec.channels, size).float()
    expected = network.eval()(images)
    with files.replacing(path) as staged:
        writer.write(trace(network, images[:2].clone(), task_of(network).output), _metadata(network, size), staged)
        reloaded = writer.load(staged)
        # Batch sizes other than the example's show that the batch is free.
        found = torch.cat([reloaded(images[:1]), reloaded(images[1:])])
        error = ((found - expected).abs().max() / expected.abs().max()).item()
        if not error < TOLERANCE:
            raise FiltraError(f"The {kind} export differs from the network by {error:.1e}, so it was not written.")
    return error
