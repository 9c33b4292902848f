"""Contact sheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import Tile, caption, draw_tiles
from filtra_cli.plots.display import Display

_COLUMNS, _MOST_BANDS = 10, 20


class Example(NamedTuple):
    """An image shaped (channel, y, x), the lines above it, and the directions to draw from its middle."""

    image: np.ndarray
    lines: Sequence[str]
    arrows: Sequence[float] = ()


def draw_examples(examples: Sequence[Example], spec: DataSpec, title: str, path: Path) -> None:
    """With other than one or three channels, the last rows show each channel of the first image."""
    display = Display([example.image for example in examples], spec)
    own = [Display([example.image], spec, always=True) for example in examples]
    spans = [each.span.max() for each, example in zip(own, examples, strict=True) if np.ptp(example.image)] or [1]
    singly_stretched = max(spans) > 6 * min(spans)
    tiles = [
        Tile(
            (its if singly_stretched else display).rgb(image),
            "\n".join(caption(line, 20) for text in lines for line in text.splitlines()).strip(),
            arrows,
        )
        for (image, lines, arrows), its in zip(examples, own, strict=True)
    ]
    bands = display.bands(examples[0].image)[: 0 if spec.channels in (1, 3) else _MOST_BANDS]
    singly = [Tile(np.dstack([band] * 3), f"first image\nchannel {n}") for n, band in enumerate(bands, 1)]
    rows = [part[start : start + _COLUMNS] for part in (tiles, singly) for start in range(0, len(part), _COLUMNS)]
    draw_tiles(
        rows,
        "; ".join(filter(None, [title, display.caption(), "each image has its own contrast" * int(singly_stretched)])),
        path,
    )
