"""Checkpoints: plain tensors and built-in values, versioned, and read without running any code."""

import contextlib
import hashlib
import io
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, final

import torch
from torch import Tensor

from filtra_cli import files
from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import from_tree, to_tree
from filtra_cli.data.splitting.history import History
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.models.user_code import StoredCode, keep_copy
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.migrate import migrate_checkpoint
from filtra_cli.runs.paths import has_short_paths, with_full_paths, with_short_paths
from filtra_cli.tasks.build import build_network
from filtra_cli.version import __version__

CHECKPOINT_FORMAT = 4
_KIND = "filtra checkpoint"
_ZIP_SIGNATURE = b"PK"  # torch.save writes a zip archive


@final
@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint as it was read, in today's format.

    Attributes:
        path: Its file.
        sha256: The hash of that file's bytes, as they were read.
        config: The run's config. Outside its run folder, a checkpoint knows only the last part of each path.
        spec: What the network knows of its data.
        weights: The state dict to use for inference.
        training: All else that resuming needs. Only `last.pt` has it.
        history: The images that the network has seen, if they were recorded. A public data set needs no record.
        code: If the backbone is a user's file, the run's copy of it.
    """

    path: Path
    sha256: str
    config: Config
    spec: DataSpec
    weights: dict[str, Tensor]
    training: dict[str, Any] | None
    history: History | None = None
    code: StoredCode | None = None

    def network(self, config: Config | None = None) -> Network:
        """The trained network in eval mode, leaving torch's random state as it was."""
        with torch.random.fork_rng(devices=[]):
            network = build_network(config or self.config, self.spec, self.code)
        try:
            network.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The weights in {self.path} do not fit the network that it describes.") from error
        return network.eval()


def _on_cpu(value: Any) -> Any:
    """A tensor, or nested dicts of tensors and other values, with each tensor on the CPU."""
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    return value.cpu() if isinstance(value, Tensor) else value


def write_checkpoint(
    path: Path, network: Network, history: History | None, training: dict[str, Any] | None = None
) -> None:
    """Replace the file atomically. `training` is the state that resuming needs."""
    contents = {
        "kind": _KIND,
        "format": CHECKPOINT_FORMAT,
        "filtra": __version__,
        "config": to_tree(with_short_paths(network.config)),
        "spec": asdict(network.spec),
        "weights": _on_cpu(network.state_dict()),
        "training": _on_cpu(training),
        "history": None if history is None else history.stored(),
        "code_sha256": None if network.source is None else keep_copy(network.source, path.parent),
    }
    # Serialised in memory first: torch's own writer hides a full disk behind an obscure error.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    files.write_bytes(path, buffer.getbuffer())


def _locate(run: Path) -> Path:
    """The file itself; or a run folder's `best.pt`, or failing that its `last.pt`."""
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


def _read_bytes(path: Path) -> bytes:
    """The whole file at once, since a live run may want to replace it."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _is_intact_zip(data: bytes) -> bool:
    """Whether this is a zip archive whose CRC-32 checksums all match. torch does not check them."""
    try:
        return zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    except Exception:  # damage shows as many types of error
        return False


def _deserialise(data: bytes, path: Path) -> dict[str, Any]:
    """The stored dict. `path` is named in errors."""
    contents = None
    if _is_intact_zip(data):
        with contextlib.suppress(Exception):  # whatever the restricted loader refuses is not ours
            contents = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    elif data.startswith(_ZIP_SIGNATURE) or len(data) < len(_ZIP_SIGNATURE):
        raise InputError(f"{path} is truncated or corrupt. Use the run's other checkpoint, or copy it again.")
    if not isinstance(contents, dict) or contents.get("kind") != _KIND:
        raise InputError(f"{path} is not a filtra checkpoint. Pass a run folder, or its best.pt or last.pt.")
    files.check_format(contents.get("format"), CHECKPOINT_FORMAT, path)
    return contents


def _with_paths_of_run(config: Config, path: Path) -> Config:
    """The config of the checkpoint at `path`, with the full paths from the `config.yaml` of its run, if it has one."""
    folder = RunFolder(path.parent)
    if path in folder.checkpoints and has_short_paths(config):
        with contextlib.suppress(InputError):  # the network itself needs none of them
            return with_full_paths(config, folder.read_config())
    return config


def read_checkpoint(run: Path) -> Checkpoint:
    """Read a checkpoint file, or the best checkpoint of a run folder."""
    path = _locate(run)
    data = _read_bytes(path)
    contents = _deserialise(data, path)
    try:
        contents = migrate_checkpoint(contents, path)
        config = _with_paths_of_run(from_tree(contents["config"], str(path)), path)
        stored_history = contents.get("history")
        code_sha256 = contents.get("code_sha256")
        return Checkpoint(
            path=path,
            sha256=hashlib.sha256(data).hexdigest(),
            config=config,
            spec=DataSpec.from_tree(contents["spec"]),
            weights=dict(contents["weights"]),
            training=contents["training"],
            history=History.restored(stored_history, config.data) if stored_history else None,
            code=StoredCode(code_sha256, path.parent) if code_sha256 else None,
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is an incomplete filtra checkpoint.") from error
