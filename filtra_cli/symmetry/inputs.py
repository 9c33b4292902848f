"""What an image's channels are, and how their values change when it is rotated or flipped. Imports no torch.

Images are scaled to [0, 1]. For a channel that rotates or changes sign, the number zero lies at `SIGNED_ZERO`.

A vector is (u, v), with u to the right. An axis at the angle θ from the right is (cos 2θ, sin 2θ) times its strength,
as Stokes' Q and U are. v and θ are measured towards the top of the screen, or with `y_axis="down"` towards its bottom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, final

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.symmetry.groups import ROUNDING_ERROR

SIGNED_ZERO = 0.5
FREQUENCIES = {"vector": 1, "axis": 2}  # how many times as fast as the image each field of two channels rotates


def count_channels(kinds: Sequence[str]) -> int:
    """The channels that these fields take."""
    return sum(2 if kind in FREQUENCIES else 1 for kind in kinds)


class InputField(NamedTuple):
    kind: str  # `scalar`, `pseudoscalar`, `vector` or `axis`
    channels: slice


@final
@dataclass(frozen=True)
class InputFields:
    """The fields of an image with that many `channels`, as `data.inputs` lists them. Without `kinds`, all are scalars.

    >>> InputFields(("vector", "scalar"), 3).signed.tolist()
    [True, True, False]
    """

    kinds: tuple[str, ...]
    channels: int
    y_axis: str = "up"

    def __post_init__(self) -> None:
        described = count_channels(self.kinds)
        if self.kinds and described != self.channels:
            raise InputError(
                f"data.inputs={','.join(self.kinds)} describes {described} channel(s), but the images have "
                f"{self.channels}. A vector or an axis takes two. List every channel, or choose some with --bands."
            )

    @cached_property
    def fields(self) -> list[InputField]:
        fields = []
        start = 0
        for kind in self.kinds or ("scalar",) * self.channels:
            stop = start + count_channels([kind])
            fields.append(InputField(kind, slice(start, stop)))
            start = stop
        return fields

    @cached_property
    def signed_fields(self) -> list[InputField]:
        """The fields that are no scalars. A rotation or a flip can negate each of their channels."""
        return [field for field in self.fields if field.kind != "scalar"]

    @property
    def all_scalar(self) -> bool:
        return not self.signed_fields

    @cached_property
    def signed(self) -> np.ndarray:
        """Whether each channel belongs to one of `signed_fields`."""
        signed = np.zeros(self.channels, bool)
        for field in self.signed_fields:
            signed[field.channels] = True
        return signed

    @property
    def origin(self) -> np.ndarray:
        """The point in [0, 1] about which each channel's values rotate, shaped (channel, 1, 1). A scalar has 0."""
        return np.where(self.signed, SIGNED_ZERO, 0).astype(np.float32)[:, None, None]

    def matrices(self, radians: np.ndarray, flips: np.ndarray) -> np.ndarray:
        """How channels mix about their origin under a left-right flip and then a rotation, as (image, to, from)."""
        matrices = np.tile(np.eye(self.channels), (len(radians), 1, 1))
        flip_signs = np.where(flips, -1, 1)
        for kind, channels in self.signed_fields:
            block = matrices[:, channels, channels]
            if kind == "pseudoscalar":
                block[:, 0, 0] = flip_signs
                continue
            angles = FREQUENCIES[kind] * (radians if self.y_axis == "up" else -radians)
            cos = np.cos(angles)
            sin = np.sin(angles)
            block[:] = np.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)
            negated_by_flip = 0 if kind == "vector" else 1
            block[:, :, negated_by_flip] *= flip_signs[:, None]
        matrices[np.abs(matrices) < ROUNDING_ERROR] = 0  # so that a quarter turn only reorders and negates
        return matrices

    def matrix(self, degrees: float, flip: bool = False) -> np.ndarray:
        """One of `matrices`, shaped (to, from)."""
        return self.matrices(np.radians([degrees]), np.array([flip]))[0]

    def mix(self, unit: np.ndarray, degrees: float) -> np.ndarray:
        """Rotate the values, and not the pixels, of an image in [0, 1] that is shaped (channel, y, x)."""
        if self.all_scalar:
            return unit
        matrix = self.matrix(degrees).astype(unit.dtype)
        return np.tensordot(matrix, unit - self.origin, 1) + self.origin

    def shorten(self, unit: np.ndarray) -> np.ndarray:
        """Clip vectors and axes by their length, so that they fit [0, 1] at every angle and keep their direction.

        `unit` is shaped (channel, y, x), and is changed in place.
        """
        for field in self.signed_fields:
            with np.errstate(over="ignore", invalid="ignore"):  # missing values are filled in later
                centred = unit[field.channels] - SIGNED_ZERO
                lengths = np.linalg.norm(centred, axis=0)
                unit[field.channels] = SIGNED_ZERO + centred / np.maximum(1, lengths / SIGNED_ZERO)
        return unit

    def normalisation(self, mean: Sequence[float], std: Sequence[float]) -> tuple[list[float], list[float]]:
        """The shift and the scale that standardise each channel, from its mean and standard deviation in [0, 1].

        A signed field keeps its zero, and its channels have one scale: their root mean square.
        """
        shift = np.array(mean)
        scale = np.array(std)
        for _, channels in self.signed_fields:
            mean_squares = scale[channels] ** 2 + (shift[channels] - SIGNED_ZERO) ** 2
            scale[channels] = np.sqrt(mean_squares.mean())
            shift[channels] = SIGNED_ZERO
        return shift.tolist(), scale.tolist()
