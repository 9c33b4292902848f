"""What the fields of a config section are annotated with. pydantic checks values against these annotations."""

from enum import Enum
from typing import Annotated

from annotated_types import Interval, MaxLen

from filtra_cli import limits


class Trait(Enum):
    """A fact about a setting, written on its field. `settings.keys_with` lists the settings that have one."""

    PATH = "A file or folder. It is made absolute when read, and loses its folders in checkpoints and results."
    RESUMABLE = "A resumed run may change it. Any other setting shapes the weights, the optimiser or the batches."
    INCIDENTAL = "Runs that differ only in it are the same experiment."
    SELECTS_PIXELS = "It chooses which pixels of a file are read, and so changes an image's hash."
    OFF_IS_ZERO = "The word `off` stands for 0."


Count = Annotated[int, Interval(ge=1, le=10**9)]
SmallCount = Annotated[int, Interval(ge=1, le=64)]
Seed = Annotated[int, Interval(ge=0, le=2**32 - 1)]  # the range of numpy's seeds
Fraction = Annotated[float, Interval(ge=0, le=0.9999)]
Side = Annotated[int, Interval(ge=1, le=limits.MAX_INPUT_SIDE)]

# For a list with at most one value for each layer.
PER_LAYER = MaxLen(64)
