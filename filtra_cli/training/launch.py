"""Claiming a run folder for a new or a resumed run.

A new run's config is on disk before torch is imported, so even a run killed in its first second resumes.
That is why the modules that need torch are imported inside the functions.
"""

import contextlib
import os
import shlex
import signal
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from filtra_cli.config.annotations import Trait
from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import keys_with
from filtra_cli.config.user_code import is_user_code
from filtra_cli.config.values import Settings, build, differences, settings_of
from filtra_cli.data.split_names import are_polygons
from filtra_cli.errors import FiltraError, InputError, Interrupted
from filtra_cli.machine.ranks import Ranks
from filtra_cli.runs.folder import RunFolder, make_folder, read_result
from filtra_cli.runs.resolve import relocated, resolve

Result = dict[str, Any]
Arrays = Mapping[str, Any]  # Images and labels, under the names that they would have in an .npz file.
Announce = Callable[[dict[str, str]], None]  # Shows the overview of a run, just before it trains.

_MASK_ENDINGS = (".tif", ".tiff", ".png")
_PROVENANCE_KEYS = ("format", "versions", "config", "validation", "changes", "preset_steps")  # Only in result.json.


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


def new_config(preset: str | None, file: Path | None, overrides: Settings, quiet: bool = False) -> Config:
    """The config of a new run. The data may decide its task, and the run in `train.init` its network."""
    return resolve(preset, file, overrides, _inherited_settings, _task_of_data, quiet)


def run_arguments(folder: RunFolder) -> str:
    """What names this run in a shell command: its folder, with `--trust-code` if its network is the user's code."""
    arguments = [str(folder.path)]
    if folder.config_file.exists() and is_user_code(folder.read_config().model.backbone):
        arguments.append("--trust-code")
    return shlex.join(arguments)


def _resume_hint(folder: RunFolder) -> str:
    return f"Continue with: filtra train --resume {run_arguments(folder)}"


@contextlib.contextmanager
def _with_resume_hint(folder: RunFolder) -> Iterator[None]:
    """Add to an interruption or a failure the command that continues the run."""
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(f"Stopped. {_resume_hint(folder)}", signal.SIGINT) from None
    except FiltraError as error:
        if not isinstance(error, InputError) and folder.config_file.exists():
            hint = _resume_hint(folder)
            if folder.last.exists():
                hint = f"The last good checkpoint is kept. {hint}"
            error.args = (f"{error}\n{hint}",)
        raise


def _train_new(folder: RunFolder, config: Config, announce: Announce, arrays: Arrays | None, existed: bool) -> Result:
    """Train in a locked folder, which must be empty. A run that fails before its first step leaves nothing."""
    folder.require_empty()
    try:
        if arrays is not None:
            config = _with_saved_arrays(config, arrays, folder)
        folder.write_config(config)
        return _train(folder, config, announce)
    except Exception:
        if not folder.metrics.exists():
            folder.discard(keep_folder=existed)
        raise


def _with_saved_arrays(config: Config, arrays: Arrays, folder: RunFolder) -> Config:
    """Save arrays in the run folder, so that the run can be resumed and evaluated, and name them in the config."""
    from filtra_cli.training.arrays import save_arrays

    save_arrays(arrays, folder.arrays)
    return replace(config, data=replace(config.data, path=os.path.abspath(folder.arrays)))


def _train(folder: RunFolder, config: Config, announce: Announce) -> Result:
    from filtra_cli.training.session import lead

    return lead(folder, config, announce)


def start(config: Config, out: Path | None, announce: Announce, arrays: Arrays | None = None) -> Result:
    """Train a new run, then test it. `arrays`, if given, are its data."""
    folder, existed = make_folder(out, config.preset or "run")
    with folder.locked(), _with_resume_hint(folder):
        return _train_new(folder, config, announce, arrays, existed)


def resume(run: Path, overrides: Settings, announce: Announce) -> Result:
    """Continue from a run's last checkpoint, or from its start if it has none yet."""
    folder = RunFolder.of(run)
    if not folder.config_file.is_file():
        raise InputError(f"There is no run to resume at {run}: {folder.config_file} is missing.")
    with folder.locked(), _with_resume_hint(folder):
        stored = settings_of(folder.read_config())
        config = build(relocated(stored, overrides))
        return _train(folder, config, announce)


def require_same_settings(folder: RunFolder, config: Config) -> None:
    """Refuse a config that would give another run than the one in the folder. Where and how fast it runs may differ."""
    free_keys = set(keys_with(Trait.INCIDENTAL)) & set(keys_with(Trait.RESUMABLE))
    if config.data.name in PUBLIC:  # It is the same wherever its files lie.
        free_keys.add("data.path")
    stored = folder.read_config()
    for key, value in differences(stored, config).items():
        if key not in free_keys:
            raise InputError(
                f"{folder.path} holds a run with {key}={settings_of(stored)[key]}, and not {value}. "
                "Choose another --out, or give that run's settings."
            )


def stored_result(folder: RunFolder) -> Result:
    """What `start` returned for a finished run."""
    record = read_result(folder.result)
    summary = {key: value for key, value in record.items() if key not in _PROVENANCE_KEYS}
    return {"run": str(folder.path), **summary}


def complete(config: Config, out: Path, announce: Announce, wait: bool = False) -> Result:
    """Start the run in `out`, resume it, or return its result, whichever is left to do.

    While another process writes the run, this raises `RunInUse`, unless it may `wait` for that process.
    """
    folder = RunFolder(out.expanduser())
    existed = True
    if not folder.config_file.exists():
        folder, existed = make_folder(out, "run")
    with folder.locked(wait), _with_resume_hint(folder):
        if not folder.config_file.exists():
            return _train_new(folder, config, announce, None, existed)
        require_same_settings(folder, config)
        # The other ranks of a torchrun job wait for a run, so there a finished one is tested again.
        if folder.result.exists() and Ranks.from_environment().size == 1:
            return stored_result(folder)
        return _train(folder, config, announce)


def require_success(result: Result) -> None:
    """Raise the `problem` of a run that has finished, but whose network is of no use."""
    if result.get("problem"):
        raise FiltraError(f"{result['problem']} The run is kept in {result['run']}.")


def assist() -> bool:
    """If this process is a rank other than the first, do its part of the run. Return whether it was."""
    if Ranks.from_environment().leads:
        return False
    from filtra_cli.training.session import follow

    follow()
    return True
