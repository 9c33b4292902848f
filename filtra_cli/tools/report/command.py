"""The command that repeats a run."""

import shlex
from pathlib import Path

from filtra_cli.config.layers import preset_names
from filtra_cli.runs.resolve import changes_from_preset
from filtra_cli.tools.report.runs import Run, as_typed


def _from_here(path: str | Path) -> str:
    """Relative if it lies in the working directory, so that a table shows no more of a machine than it must."""
    path = Path(path)
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def repeating_command(run: Run) -> str:
    """A shell command that trains the same run from the working directory, even if its preset has changed since."""
    config = run.config
    paths = {key: _from_here(path) for key, path in run.paths.items()}
    words = ["filtra", "train"]
    if config.preset is not None and config.preset in preset_names():
        words += ["--preset", config.preset]
    else:
        words += ["--config", _from_here(run.folder.config_file)]
    if "data.path" in paths:
        words += ["--data", paths["data.path"]]
    for key, value in run.relevant(changes_from_preset(config)).items():
        words += ["--set", f"{key}={as_typed(paths.get(key, value))}"]
    words += ["--seed", str(config.train.seed)]
    return shlex.join(words)
