"""Rotation- and flip-equivariant CNNs. Importing this package does not import torch."""

import importlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from filtra_cli.version import __version__

if TYPE_CHECKING:
    import numpy as np

    from filtra_cli.models.network import Network
    from filtra_cli.tools.checks.equivariance import check_equivariance

__all__ = ["__version__", "build_model", "check_equivariance", "load_model", "predict", "train"]

# ONNX Runtime and Hugging Face's hub client report their use unless these are set before they load.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")


def build_model(preset: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> "Network":
    """The untrained network of a preset or YAML file, with settings such as `{"model.group": "d4"}` changed.

    It takes floats in [0, 1] shaped (batch, channels, height, width), and returns logits, a direction (x, y),
    a number shaped (batch, 1), or logits for each pixel. A pretrained backbone comes with its weights.
    """
    from filtra_cli.config import trust
    from filtra_cli.runs.resolve import resolve_any
    from filtra_cli.tasks.build import fresh_network

    with trust.scope():
        return fresh_network(resolve_any(preset, overrides or {}))


def train(
    preset: str | os.PathLike[str],
    settings: Mapping[str, object] | None = None,
    *,
    data: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Train a network and test it, as `filtra train` does. Progress and warnings go to standard error.

    torch's random state and thread count are left as they were. Calls from several threads take turns.

    Args:
        preset: The name of a preset, such as `"images"`, or a YAML file.
        settings: Settings to change, such as `{"model.group": "c4", "train.epochs": 20}`.
        data: What `--data` takes; or arrays under the names of an `.npz` file, such as `{"x": images, "y": labels}`.
            Arrays are saved in the run folder as `data.npz`, so that the run can be resumed and evaluated.
        out: The run folder. By default it is a new one under `runs/`.
        trust_code: Run the Python code that the run in `train.init` names as its network.

    Returns:
        What `filtra train --json` prints. Its `run` is the folder, for `load_model` and `predict`.

    Raises:
        filtra_cli.errors.InputError: A setting or the data cannot be used. It is a `ValueError`.
        filtra_cli.errors.FiltraError: Training failed, or a full run ended at chance.
        KeyboardInterrupt: Ctrl-C, once the run is saved.
    """
    from filtra_cli.config import trust
    from filtra_cli.training.from_python import train_run

    with trust.scope(trust_code):
        return train_run(preset, settings or {}, data, out)


def load_model(run: str | os.PathLike[str], *, trust_code: bool = False) -> "Network":
    """The trained network of a run folder (its best checkpoint) or a checkpoint file, in eval mode, on the CPU.

    A run whose network is Python code of a user's own is opened only with `trust_code`, since that code is then run.
    """
    from pathlib import Path

    from filtra_cli.config import trust
    from filtra_cli.runs.checkpoints import read_checkpoint

    with trust.scope(trust_code):
        return read_checkpoint(Path(run)).network()


def predict(
    run: "str | os.PathLike[str] | Network",
    image: "str | os.PathLike[str] | np.ndarray",
    *,
    axes: str | None = None,
    bands: Sequence[int] | None = None,
    plane: int | str | None = None,
    level: int | None = None,
    min_probability: float | None = None,
    probabilities: bool = False,
    scale: float | None = None,
    any_range: bool = False,
    trust_code: bool = False,
) -> dict[str, Any]:
    """What `filtra predict --json` says of one image, with an array as its `mask`. No file is written.

    Args:
        run: A run folder, a checkpoint file, or a model from `load_model`. For many images, load the model once.
            It runs on the device that it is on; a run folder runs on a GPU where there is one.
        image: A file, or an array in the file's own units, as tifffile or imageio reads it: shaped (height, width),
            (height, width, channels) or (channels, height, width). Do not scale it.
        axes: A letter for each axis of an array whose shape does not tell them, such as `"ZYX"` or `"TCYX"`.
        bands: The bands to use, counted from 1. This and the next three are as the command's flags.
        plane: Of a stack: a number from 1, `"middle"`, `"max"`, `"mean"` or `"all"`.
        level: Of a pyramid in a file; 0 is the finest.
        min_probability: Drop objects with a lower probability.
        probabilities: Also return `probabilities`: by class name, or for masks shaped (classes, height, width).
        scale: Things look this many times as large as in training. By default, declared pixel sizes decide.
        any_range: Answer also if the image's values lie far outside the training images'.
        trust_code: Run the Python code that the run names as its network.

    Returns:
        The image's row. Its `path` is `None` for an array. Its `problem` is `None`, or why the image has no answer.

    Raises:
        filtra_cli.errors.InputError: The run or the image cannot be used. The message says why.
    """
    from pathlib import Path

    from filtra_cli.config import trust
    from filtra_cli.runs.resolve import override_settings
    from filtra_cli.tools.inference import loading, predicting

    options = {
        "data.bands": None if bands is None else list(bands),
        "data.plane": None if plane is None else str(plane),
        "data.level": level,
        "data.min_probability": min_probability,
    }
    overrides = override_settings({key: value for key, value in options.items() if value is not None})
    with trust.scope(trust_code):
        network = loading.trained_network(Path(run), {}) if isinstance(run, str | os.PathLike) else run
    return predicting.predict_one(network, image, overrides, axes, probabilities, any_range, scale)


def __getattr__(name: str) -> object:
    """Import `check_equivariance` and `optim`, and with them torch, only when they are first used."""
    if name == "optim":
        return importlib.import_module("filtra_cli.optim")
    if name == "check_equivariance":
        from filtra_cli.tools.checks.equivariance import check_equivariance

        return check_equivariance
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
