"""Claiming a run folder for a new or a resumed run.

A new run's config is on disk before torch is imported, so even a run killed in its first second resumes.
"""

import contextlib
import shlex
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.split_names import are_polygons
from filtra_cli.errors import FiltraError, InputError, Interrupted
from filtra_cli.machine.ranks import Ranks
from filtra_cli.runs.folder import RunFolder, make_folder
from filtra_cli.runs.resolve import relocated, resolve

Result = dict[str, Any]
Announce = Callable[[dict[str, str]], None]


def _network_of(run: Path) -> Settings:
    from filtra_cli.training.finetune import inherited_settings

    return inherited_settings(run)


def _task_of_data(settings: Settings) -> str | None:
    if labels := settings.get("data.labels"):
        return "segment" if are_polygons(labels) or labels.lower().endswith((".tif", ".tiff", ".png")) else None
    if not settings.get("data.path"):
        return None
    from filtra_cli.data.discovery.pairing import has_masks

    return "segment" if has_masks(Path(settings["data.path"]), settings.get("data.mask_names")) else None


def new_config(preset: str | None, file: Path | None, overrides: Settings) -> Config:
    """The config of a new run, for which the data and the run in `train.init` are looked at."""
    config = resolve(preset, file, overrides, _network_of, _task_of_data)
    data = config.data
    if data.labels and data.unlabelled not in (None, data.path) and not data.more_labels:
        from filtra_cli.data.tables import to_label

        if to_label.is_ours(Path(data.labels), data.encoding):  # it is about the pool, and not about --data
            return replace(config, data=replace(data, labels=None, more_labels=data.labels))
    return config


@contextlib.contextmanager
def _with_remedy(folder: RunFolder) -> Iterator[None]:
    """Add to a failure how to go on."""
    command = f"filtra train --resume {shlex.quote(str(folder.path))}"
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(f"Stopped. Continue with: {command}", 2) from None
    except FiltraError as error:
        if not isinstance(error, InputError) and folder.config_file.exists():
            kept = "The last good checkpoint is kept. " if folder.last.exists() else ""
            error.args = (f"{error}\n{kept}Continue with: {command}",)
        raise


def start(config: Config, out: Path | None, announce: Announce) -> Result:
    """Train a new run, then test it."""
    folder, existed = make_folder(out, config.preset or "run")
    with folder.locked(), _with_remedy(folder):
        folder.require_empty()
        try:
            folder.write_config(config)
            from filtra_cli.training.session import lead

            return lead(folder, config, announce)
        except Exception:
            if not (folder.path / "metrics.csv").exists():
                folder.discard(keep_folder=existed)
            raise


def resume(run: Path, overrides: Settings, announce: Announce) -> Result:
    """Go on from a run's last checkpoint, or from its start if it has none yet."""
    folder = RunFolder.of(run)
    if not folder.config_file.is_file():
        raise InputError(f"There is no run to resume at {run}: {folder.config_file} is missing.")
    with folder.locked(), _with_remedy(folder):
        config = build(relocated(settings_of(folder.read_config()), overrides))
        from filtra_cli.training.session import lead

        return lead(folder, config, announce)


def assist() -> bool:
    """Do the share of a rank other than the first, if this process is one."""
    if Ranks.from_environment().leads:
        return False
    from filtra_cli.training.session import follow

    follow()
    return True
