"""Which runs can be compared with the paper's Table 2."""

from functools import cache

from filtra_cli.config.datasets import SIZES
from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, settings_of
from filtra_cli.runs.resolve import resolve

# Settings under `model` that leave the architecture as it is.
_NOT_ARCHITECTURE = {"model.engine", "model.start", "model.pretrained_norm"}
# With the data set and the task, these decide which rotations and flips a network is trained and tested on.
_PROTOCOL = {"task", "data.name", "data.turn_test", "data.size", "augment.rotate", "augment.mirror"}


def has_paper_layout(config: Config) -> bool:
    """Whether a run comes from a preset for Table 2, and is on a public data set."""
    return config.paper.cell is not None and config.data.name in SIZES


def _comparable_settings(config: Config) -> Settings:
    return {
        key: value
        for key, value in settings_of(config).items()
        if key in _PROTOCOL or (key.startswith("model.") and key not in _NOT_ARCHITECTURE)
    }


@cache
def _paper_experiments(dataset: str) -> list[Config]:
    """The paper's own presets for one data set. Those that end in `-fast` have a network of ours."""
    names = [name for name in preset_names() if name.startswith(f"{dataset}-") and not name.endswith("-fast")]
    return [config for config in map(resolve, names) if config.paper.figure is not None]


def paper_score(config: Config) -> float | None:
    """The paper's test score for this data set, task, group and network; `None` if it reports no such experiment."""
    settings = _comparable_settings(config)
    for experiment in _paper_experiments(config.data.name):
        if _comparable_settings(experiment) == settings:
            return experiment.paper.figure
    return None
