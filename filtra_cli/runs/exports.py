"""What an ONNX export stores of its run, so that it can be used and scored in the run's place."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from filtra_cli.config.schema import DataConfig
from filtra_cli.config.values import to_tree
from filtra_cli.data.splitting.history import History
from filtra_cli.models.network import Network
from filtra_cli.runs.paths import with_short_paths
from filtra_cli.tasks.torch_runner import TorchRunner

EXPORT_FORMAT = 4


def is_onnx(path: Path) -> bool:
    return path.suffix.lower() == ".onnx" and not path.expanduser().is_dir()


def run_metadata(network: Network, history: History | None) -> dict[str, str]:
    """JSON by key, which `OnnxRunner` and `history_in` read back."""
    # Pillow's resizing equals torch's but for rounding, which matters only to a run that is resumed.
    spec = replace(network.spec, reading=replace(network.spec.reading, resize_with_torch=False))
    values = {
        "config": to_tree(with_short_paths(network.config)),
        "spec": asdict(spec),
        "layout": asdict(TorchRunner(network).layout) if network.per_pixel else None,
        "history": None if history is None else history.stored(),
    }
    return {key: json.dumps(value, default=torch.Tensor.tolist) for key, value in values.items()}


def _with_tensors_for_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tensors_for_lists(item) for key, item in value.items()}
    return torch.tensor(value, dtype=torch.int64) if isinstance(value, list) else value


def history_in(metadata: dict[str, str], reading: DataConfig) -> History | None:
    """The images that an export's network has seen. `reading` has the data settings that it was trained with."""
    stored = json.loads(metadata["history"])
    if stored is None:
        return None
    stored["areas"] = {int(image_hash): rows for image_hash, rows in stored["areas"].items()}  # JSON's keys are text
    return History.restored(_with_tensors_for_lists(stored), reading)
