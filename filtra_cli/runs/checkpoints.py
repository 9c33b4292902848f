"""Checkpoints: plain tensors and built-in values, versioned, and read without running any code."""

import io
import warnings
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from filtra_cli import files
from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import from_tree, to_tree
from filtra_cli.data.splitting.history import History
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.migrate import migrate_checkpoint
from filtra_cli.tasks.build import build_network
from filtra_cli.version import __version__

CHECKPOINT_FORMAT = 4
_KIND = "filtra checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """`weights` are the ones to use; `training`, present in `last.pt`, is all else that resuming needs.

    A run on a public data set has no `history`, nor has one of format 1 or 2.
    """

    path: Path
    config: Config
    spec: DataSpec
    weights: dict[str, Tensor]
    training: dict[str, Any] | None
    history: History | None = None

    def network(self, config: Config | None = None) -> Network:
        """The trained network in eval mode, leaving torch's random state as it was."""
        with torch.random.fork_rng(devices=[]):
            network = build_network(config or self.config, self.spec)
        try:
            network.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The weights in {self.path} do not fit the network that it describes.") from error
        return network.eval()


def _on_host(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_host(item) for key, item in value.items()}
    return value.cpu() if isinstance(value, Tensor) else value


def write_checkpoint(
    path: Path, network: Network, history: History | None, training: dict[str, Any] | None = None
) -> None:
    contents = {
        "kind": _KIND,
        "format": CHECKPOINT_FORMAT,
        "filtra": __version__,
        "config": to_tree(network.config),
        "spec": asdict(network.spec),
        "weights": _on_host(network.state_dict()),
        "training": _on_host(training),
        "history": history and history.stored(),
    }
    # Serialised in memory first: torch's own writer hides a full disk behind an obscure error.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    files.write_bytes(path, buffer.getbuffer())


def _locate(run: Path) -> Path:
    run = run.expanduser()
    if not run.exists():
        raise InputError(f"There is no run folder or checkpoint at {run}.")
    if not run.is_dir():
        return run
    folder = RunFolder(run)
    for path in (folder.best, folder.last):
        if path.exists():
            return path
    remedy = "Continue it with `filtra train --resume`." if folder.config_file.exists() else "Is it a run folder?"
    raise InputError(f"{run} holds no checkpoint. {remedy}")


def _load(path: Path) -> object:
    try:
        data = path.read_bytes()  # at once: a live run may want to replace the file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    with warnings.catch_warnings(action="ignore"):
        try:
            intact = zipfile.ZipFile(io.BytesIO(data)).testzip() is None
        except Exception:  # damage shows as many types of error
            intact = False
        if not intact and (data.startswith(b"PK") or len(data) < 2):
            raise InputError(f"{path} is truncated or corrupt. Use the run's other checkpoint, or copy it again.")
        try:
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if intact else None
        except Exception:  # anything that the restricted loader refuses is not ours
            return None


def read_checkpoint(run: Path) -> Checkpoint:
    """Read a checkpoint file, or the best checkpoint of a run folder."""
    path = _locate(run)
    contents = _load(path)
    if not isinstance(contents, dict) or contents.get("kind") != _KIND:
        raise InputError(f"{path} is not a filtra checkpoint. Pass a run folder, or its best.pt or last.pt.")
    files.check_format(contents.get("format"), CHECKPOINT_FORMAT, path)
    try:
        contents = migrate_checkpoint(contents, path)
        config, spec = from_tree(contents["config"], str(path)), DataSpec.from_tree(contents["spec"])
        history = History.restored(contents["history"], config.data) if contents.get("history") else None
        return Checkpoint(path, config, spec, dict(contents["weights"]), contents["training"], history)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is an incomplete filtra checkpoint.") from error
