"""Keeping the user's folders out of checkpoints, which are passed around. A run's `config.yaml` has the full paths."""

from pathlib import Path

from filtra_cli.config.schema import Config
from filtra_cli.config.settings import path_keys
from filtra_cli.config.values import build, settings_of
from filtra_cli.errors import InputError

_FLAGS_OF_DATA_PATHS = {"data.path": "--data", "data.labels": "--labels", "data.labelled_area": "--labelled-area"}


def _shortened(path: Path, data: Path | None) -> str:
    if data is not None and path.is_relative_to(data):
        return Path(data.name, path.relative_to(data)).as_posix()
    return path.name


def with_short_paths(config: Config) -> Config:
    """The config with each path cut to its last part.

    A file inside the data folder keeps its place there, as in `tiles/labels.csv`, so `eval --data` finds it again.
    """
    settings = settings_of(config)
    data = Path(config.data.path) if config.data.path else None
    for key in path_keys(settings):
        if settings[key]:
            settings[key] = _shortened(Path(settings[key]), data)
    return build(settings)


def has_short_paths(config: Config) -> bool:
    settings = settings_of(config)
    return any(_is_short(settings[key]) for key in path_keys(settings))


def with_full_paths(config: Config, run_config: Config) -> Config:
    """The config with each short path replaced by the one in `run_config`, if that ends in the same name."""
    settings = settings_of(config)
    run_settings = settings_of(run_config)
    for key in path_keys(settings):
        full_path = run_settings[key]
        if _is_short(settings[key]) and full_path and Path(full_path).name == Path(settings[key]).name:
            settings[key] = full_path
    return build(settings)


def require_data_paths(config: Config, source: Path) -> None:
    """Refuse to look for data by its last name alone: whatever has that name in the working directory would do."""
    settings = settings_of(config)
    for key, flag in _FLAGS_OF_DATA_PATHS.items():
        if settings[key] and _is_short(settings[key]):
            raise InputError(
                f"{source} is outside its run folder, so it does not know where '{settings[key]}' is. "
                f"Give the place with {flag}."
            )


def _is_short(path: str | None) -> bool:
    return path is not None and not Path(path).is_absolute()
