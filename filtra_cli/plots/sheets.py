"""Contact sheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import Tile, caption, draw_tiles
from filtra_cli.plots.display import Display

_COLUMNS = 10
_MAX_CHANNELS = 2 * _COLUMNS  # that are shown one by one
_CAPTION_LENGTH = 20  # characters that fit above a tile
_MAX_CONTRAST_RATIO = 6  # between two images; beyond it, a shared stretch would leave the fainter one black


class Example(NamedTuple):
    """An image shaped (channel, y, x), the lines above it, and the directions to draw from its middle."""

    image: np.ndarray
    lines: Sequence[str]
    arrows: Sequence[float] = ()


def _contrasts_differ(examples: Sequence[Example], displays: Sequence[Display]) -> bool:
    """Whether the images' own stretches are too unlike to share one. Blank images do not count."""
    spans = [display.span.max() for display, example in zip(displays, examples, strict=True) if np.ptp(example.image)]
    return bool(spans) and max(spans) > _MAX_CONTRAST_RATIO * min(spans)


def _tile(example: Example, display: Display) -> Tile:
    lines = [caption(line, _CAPTION_LENGTH) for text in example.lines for line in text.splitlines()]
    return Tile(display.rgb(example.image), "\n".join(lines).strip(), example.arrows)


def _channel_tiles(image: np.ndarray, display: Display) -> list[Tile]:
    """Each channel as a grey image."""
    channels = display.bands(image)[:_MAX_CHANNELS]
    return [
        Tile(np.dstack([channel] * 3), f"first image\nchannel {number}") for number, channel in enumerate(channels, 1)
    ]


def _in_rows(tiles: list[Tile]) -> list[list[Tile]]:
    return [tiles[start : start + _COLUMNS] for start in range(0, len(tiles), _COLUMNS)]


def draw_examples(examples: Sequence[Example], spec: DataSpec, title: str, path: Path) -> None:
    """Save a contact sheet. With other than one or three channels, its last rows show each one of the first image."""
    shared_display = Display([example.image for example in examples], spec)
    title_parts = [title, shared_display.caption()]
    displays = [Display([example.image], spec, always=True) for example in examples]
    if _contrasts_differ(examples, displays):
        title_parts.append("each image has its own contrast")
    else:
        displays = [shared_display] * len(examples)

    rows = _in_rows([_tile(example, display) for example, display in zip(examples, displays, strict=True)])
    if spec.channels not in (1, 3):
        rows += _in_rows(_channel_tiles(examples[0].image, shared_display))
    draw_tiles(rows, "; ".join(part for part in title_parts if part), path)
