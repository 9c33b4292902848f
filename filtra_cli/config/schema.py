"""The whole config, made of one section from each of `data.py`, `augment.py`, `model.py` and `train.py`.

To add a setting, add a field to its section, with a type, a default and a docstring, and run `docs/reference.py`.
If its default changes what stored runs do, raise `CONFIG_FORMAT` and give the earlier value in `runs/migrate.py`.
"""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import AfterValidator

from filtra_cli.config.annotations import Trait
from filtra_cli.config.augment import AugmentConfig
from filtra_cli.config.data import DataConfig
from filtra_cli.config.model import ModelConfig
from filtra_cli.config.train import TrainConfig

__all__ = ["CONFIG_FORMAT", "AugmentConfig", "Config", "DataConfig", "ModelConfig", "PaperConfig", "TrainConfig"]

CONFIG_FORMAT = 4


def _task_name(text: str) -> str:
    """Only tidied here: `tasks/registry.py` knows which tasks there are."""
    return text.strip().lower()


@dataclass(frozen=True)
class PaperConfig:
    cell: Annotated[str | None, Trait.INCIDENTAL] = None
    """The preset's cell in the paper's Table 2."""
    figure: Annotated[float | None, Trait.INCIDENTAL] = None
    """The paper's score there."""


@dataclass(frozen=True)
class Config:
    preset: str | None = None
    """The nearest preset that the config extends."""
    description: Annotated[str, Trait.RESUMABLE, Trait.INCIDENTAL] = ""
    """Free text."""
    task: Annotated[str, AfterValidator(_task_name)] = "classify"
    """`classify`, `direction`, `multilabel`, `regress`, `segment` or `objects`."""
    data: DataConfig = field(default_factory=DataConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    paper: PaperConfig = field(default_factory=PaperConfig)
