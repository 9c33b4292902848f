"""Claiming a run folder for a new or a resumed run.

A new run's config is on disk before torch is imported, so even a run killed in its first second resumes.
That is why the modules that need torch are imported inside the functions.
"""

import contextlib
import shlex
import signal
from collections.abc import Callable, Iterator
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
Announce = Callable[[dict[str, str]], None]  # Shows the overview of a run, just before it trains.

_MASK_ENDINGS = (".tif", ".tiff", ".png")


def _inherited_settings(run: Path) -> Settings:
    from filtra_cli.training.finetune import inherited_settings

    return inherited_settings(run)


def _has_masks(settings: Settings) -> bool:
    """Whether the labels that these settings point to are masks or polygons."""
    labels = settings.get("data.labels")
    if labels:
        return are_polygons(labels) or labels.lower().endswith(_MASK_ENDINGS)
    if not settings.get("data.path"):
        return False
    from filtra_cli.data.discovery.pairing import has_masks

    return has_masks(Path(settings["data.path"]), settings.get("data.mask_names"))


def _task_of_data(settings: Settings) -> str | None:
    return "segment" if _has_masks(settings) else None


def new_config(preset: str | None, file: Path | None, overrides: Settings) -> Config:
    """The config of a new run. The data may decide its task, and the run in `train.init` its network."""
    return resolve(preset, file, overrides, _inherited_settings, _task_of_data)


@contextlib.contextmanager
def _with_resume_hint(folder: RunFolder) -> Iterator[None]:
    """Add to an interruption or a failure the command that continues the run."""
    hint = f"Continue with: filtra train --resume {shlex.quote(str(folder.path))}"
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(f"Stopped. {hint}", signal.SIGINT) from None
    except FiltraError as error:
        if not isinstance(error, InputError) and folder.config_file.exists():
            if folder.last.exists():
                hint = f"The last good checkpoint is kept. {hint}"
            error.args = (f"{error}\n{hint}",)
        raise


def start(config: Config, out: Path | None, announce: Announce) -> Result:
    """Train a new run, then test it."""
    folder, existed = make_folder(out, config.preset or "run")
    with folder.locked(), _with_resume_hint(folder):
        folder.require_empty()
        try:
            folder.write_config(config)
            from filtra_cli.training.session import lead

            return lead(folder, config, announce)
        except Exception:
            has_trained = (folder.path / "metrics.csv").exists()
            if not has_trained:
                folder.discard(keep_folder=existed)
            raise


def resume(run: Path, overrides: Settings, announce: Announce) -> Result:
    """Continue from a run's last checkpoint, or from its start if it has none yet."""
    folder = RunFolder.of(run)
    if not folder.config_file.is_file():
        raise InputError(f"There is no run to resume at {run}: {folder.config_file} is missing.")
    with folder.locked(), _with_resume_hint(folder):
        stored = settings_of(folder.read_config())
        config = build(relocated(stored, overrides))
        from filtra_cli.training.session import lead

        return lead(folder, config, announce)


def assist() -> bool:
    """If this process is a rank other than the first, do its part of the run. Return whether it was."""
    if Ranks.from_environment().leads:
        return False
    from filtra_cli.training.session import follow

    follow()
    return True
