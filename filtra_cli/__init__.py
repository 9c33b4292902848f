"""Rotation- and mirror-equivariant CNNs. Importing this package does not import torch."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from filtra_cli.checks.equivariance import check_equivariance
    from filtra_cli.models.network import Network

__version__ = "0.1.0"
__all__ = ["__version__", "build_model", "check_equivariance", "load_model"]

# ONNX Runtime and Hugging Face's hub client report their use unless these are set before they load.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")


def build_model(preset: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> "Network":
    """The untrained network of a preset or YAML file, with settings such as `{"model.group": "d4"}` changed.

    It takes floats in [0, 1] shaped (batch, channels, height, width), and returns logits, a direction (x, y),
    a number shaped (batch, 1), or logits for each pixel. A pretrained backbone comes with its weights.
    """
    from filtra_cli.config.resolve import resolve_any
    from filtra_cli.tasks import fresh_network

    return fresh_network(resolve_any(preset, overrides or {}))


def load_model(run: str | os.PathLike[str]) -> "Network":
    """The trained network of a run folder (its best checkpoint) or a checkpoint file, in eval mode, on the CPU."""
    from pathlib import Path

    from filtra_cli.runs.checkpoints import read_checkpoint

    return read_checkpoint(Path(run)).network()


def __getattr__(name: str) -> object:
    if name == "check_equivariance":
        from filtra_cli.checks.equivariance import check_equivariance

        return check_equivariance
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
