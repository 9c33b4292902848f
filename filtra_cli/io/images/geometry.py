"""Where an image's pixels lie: their size, and their place on the map, in the sky or in a scanner."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

_SCALE, _TIES, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_POINT_RASTER, _GEOGRAPHIC, _PROJECTED, _UNITS, _OWN = (1025, 2), 2048, 3072, 3076, 32767


@dataclass(frozen=True)
class Geometry:
    """All that an output should carry over, each part as its own format has it.

    `pixel` is a pixel's width, height and unit. `tags` are GeoTIFF's, `world` the six numbers of a world file,
    `sky` the text of FITS's coordinate cards, and `nifti` a NIfTI header. `steps` has ImageJ's keys for a stack.
    A pixel is `zoom` pixels of its pyramid's finest level wide and high.
    """

    pixel: tuple[float, float, str] | None = None
    tags: tuple[Any, ...] = ()
    world: tuple[float, ...] = ()
    sky: str = ""
    nifti: Any = None
    steps: tuple[tuple[str, Any], ...] = ()

    zoom: tuple[float, float] = (1.0, 1.0)

    def coarser(self, across: float, down: float) -> "Geometry":
        """That of a level whose pixels are so many times as large."""
        if across == down == 1:
            return self
        tags, pixel = self.tags, self.pixel and (self.pixel[0] * across, self.pixel[1] * down, self.pixel[2])
        if tags and (placed := self.to_map) is not None:
            matrix = np.diag([0.0, 0, 0, 1])
            matrix[:2, [0, 1, 3]] = placed * [across, down, 1]
            matrix[:2, 3] += (_POINT_RASTER in self._keys().items()) * matrix[:2, :2].sum(1) / 2
            kept = [tag for tag in tags if tag[0] not in (_SCALE, _TIES, _MATRIX)]
            tags = (*kept, (_MATRIX, 12, 16, tuple(matrix.ravel().tolist()), True))
        return replace(self, pixel=pixel, tags=tags, zoom=(across, down))

    def _tag(self, code: int) -> tuple[Any, ...]:
        return next((tuple(tag[3]) for tag in self.tags if tag[0] == code), ())

    def _keys(self) -> dict[int, int]:
        keys = self._tag(_KEYS)
        return {keys[at]: keys[at + 3] for at in range(4, len(keys) - 3, 4) if not keys[at + 1]}

    @property
    def epsg(self) -> int | None:
        code = self._keys().get(_PROJECTED) or self._keys().get(_GEOGRAPHIC)
        return None if code == _OWN else code

    @property
    def to_map(self) -> np.ndarray | None:
        """The matrix (2, 3) from (x, y, 1), in pixels from the top left corner, to the map."""
        scale, ties, matrix, centred = (
            self._tag(_SCALE),
            self._tag(_TIES),
            self._tag(_MATRIX),
            _POINT_RASTER in self._keys().items(),
        )
        if len(matrix) == 16:
            result = np.array(matrix, float).reshape(4, 4)[:2, [0, 1, 3]]
        elif len(scale) >= 2 and len(ties) == 6:
            result = np.array(
                [[scale[0], 0, ties[3] - ties[0] * scale[0]], [0, -scale[1], ties[4] + ties[1] * scale[1]]], float
            )
        elif self.world:
            result = np.array(self.world).reshape(3, 2).T.copy()
            result[:, 2] -= result[:, :2].sum(1) / 2
            result, centred = result * [*self.zoom, 1], False
        else:
            return None
        result[:, 2] -= centred * result[:, :2].sum(1) / 2
        return result if np.linalg.det(result[:, :2]) else None

    @property
    def size(self) -> tuple[float, float, str] | None:
        """`pixel`, or that of a projected map."""
        unit = {9001: "m", 9002: "ft", 9003: "ft"}.get(self._keys().get(_UNITS, 9001))
        if (matrix := self.to_map) is None or _PROJECTED not in self._keys() or unit is None:
            return self.pixel
        return float(np.hypot(*matrix[:, 0])), float(np.hypot(*matrix[:, 1])), unit


def world_file(path: Path) -> Path:
    """The usual name of one: `.tfw` beside `.tif`, and `.pgw` beside `.png`."""
    return path.with_suffix(f".{path.suffix[1:2]}{path.suffix[-1:]}w")


def read_world(path: Path) -> tuple[float, ...]:
    for sidecar in (world_file(path), path.with_name(path.name + "w"), path.with_suffix(".wld")):
        with contextlib.suppress(OSError, ValueError):
            if len(numbers := tuple(map(float, sidecar.read_text("utf-8-sig").replace(",", ".").split()))) == 6:
                return numbers
    return ()
