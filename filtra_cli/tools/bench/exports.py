"""A network's two ONNX exports beside its plain twin's, in ONNX Runtime on the CPU."""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from filtra_cli.models.network import Network
from filtra_cli.tools.bench.meters import race
from filtra_cli.tools.export import onnx_format
from filtra_cli.tools.export.exporter import export
from filtra_cli.tools.export.spectral import NoSpectralForm


def bench_exports(ours: Network, plain: Network, images: Tensor, rounds: int) -> dict[str, dict[str, float]]:
    """Seconds and megabytes by variant. `filtra` is the spectral export, and is absent if the network has none."""
    runners, megabytes, cpu = {}, {}, torch.device("cpu")
    wanted = {"filtra": (ours, "spectral"), "dense": (ours, "dense"), "plain": (plain, "dense")}
    with tempfile.TemporaryDirectory() as folder:
        for name, (network, engine) in wanted.items():
            path = Path(folder, f"{name}.onnx")
            with contextlib.suppress(NoSpectralForm):
                export(network.to(cpu), "onnx", path, (images.shape[2], images.shape[3]), engine)
                runners[name], megabytes[name] = onnx_format.load(path), path.stat().st_size / 1e6

    def seconds(batch: Tensor, rounds: int) -> dict[str, float]:
        return race({name: partial(run, batch.to(cpu).contiguous()) for name, run in runners.items()}, cpu, rounds)

    return {
        "inference": seconds(images, rounds),
        "inference_single": seconds(images[:1], 3 * rounds),
        "megabytes": megabytes,
    }
