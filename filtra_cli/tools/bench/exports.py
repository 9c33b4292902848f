"""A network's two ONNX exports beside the ordinary network's, in ONNX Runtime on the CPU."""

import tempfile
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from filtra_cli.models.network import Network
from filtra_cli.tools.bench.meters import median_seconds
from filtra_cli.tools.export import onnx_format
from filtra_cli.tools.export.exporter import export
from filtra_cli.tools.export.spectral import NoSpectralForm

_CPU = torch.device("cpu")


def bench_exports(
    steerable: Network, plain: Network, images: Tensor, rounds: int, single_image_rounds: int
) -> dict[str, dict[str, float]]:
    """Seconds and megabytes by variant. `filtra` is the spectral export, and is absent if the network has none.

    `dense` is what `filtra export` writes by default, so a U-Net's takes any size.
    """
    variants = {"filtra": (steerable, "spectral"), "dense": (steerable, "dense"), "plain": (plain, "dense")}
    images = images.to(_CPU).contiguous()
    height, width = images.shape[2:]
    runners = {}
    megabytes = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (network, engine) in variants.items():
            path = Path(folder, f"{name}.onnx")
            has_free_size = engine == "dense" and network.per_pixel and network.free_size
            fits_free_size = has_free_size and height % network.stride == 0
            try:
                export(network.to(_CPU), "onnx", path, None if fits_free_size else (height, width), engine)
            except NoSpectralForm:
                continue
            runners[name] = onnx_format.load(path)
            megabytes[name] = path.stat().st_size / 1e6

    def seconds(batch: Tensor, rounds: int) -> dict[str, float]:
        return median_seconds({name: partial(run, batch) for name, run in runners.items()}, _CPU, rounds)

    return {
        "inference": seconds(images, rounds),
        "inference_single": seconds(images[:1], single_image_rounds),
        "megabytes": megabytes,
    }
