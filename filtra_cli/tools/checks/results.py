"""What an equivariance check returns. The fields are the keys of `filtra check-equivariance --json`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerResult:
    """The errors at one layer's output, which include those of the layers before it.

    Each is the worst over its group elements, and is `None` where there are none. `plain_error` is the
    interpolated error once every steerable filter is replaced by a random plain one.
    """

    name: str
    passed: bool
    grid_error: float
    interpolated_error: float | None
    plain_error: float | None


@dataclass(frozen=True)
class ElementResult:
    """One group element's error, end to end and at the worst layer."""

    element: str
    on_grid: bool
    error: float
    worst_layer_error: float


@dataclass(frozen=True)
class Report:
    """The grid symmetries decide `passed`, and `angle_error` too if it was asked for.

    The last of `layers` is the whole module. If the group holds nothing of what was to be tested, a pass means
    nothing: `conclusive` is false, and `reason` says why.
    """

    passed: bool
    grid_error: float
    interpolated_error: float | None
    plain_error: float | None
    tolerance: float
    first_failure: str | None
    reason: str | None
    layers: list[LayerResult]
    elements: list[ElementResult]
    conclusive: bool = True
    angle_error: float | None = None
    resampling_error: float | None = None
    angle_tolerance: float | None = None


class Inconclusive(UserWarning):
    """A check that no module could have failed."""
