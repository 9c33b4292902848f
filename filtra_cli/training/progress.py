"""How far a run has come."""

from dataclasses import dataclass, field
from typing import Any

Row = dict[str, float]  # One line of metrics.csv, by column.


@dataclass
class Progress:
    """The loop's state. The names of these fields are keys in `last.pt`."""

    fingerprint: int
    """A hash of the data that the run began with."""
    threads: int
    ranks: int
    step: int = 0
    """The number of finished steps."""
    seconds: float = 0.0
    best: tuple[float, float] | None = None
    """The best validation so far, as its selection metric and its loss. Lower is better."""
    best_step: int = 0
    losses: list[float] = field(default_factory=list)
    """The training losses since the last row of `history`."""
    history: list[Row] = field(default_factory=list)
    pool: dict[str, Any] = field(default_factory=dict)
    """The state of `SelfTrainingLoop`, if the run has unlabelled images."""

    @property
    def validations(self) -> list[Row]:
        return [row for row in self.history if "val_loss" in row]
