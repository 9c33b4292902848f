"""A contact sheet: some of the pictures as the network would get them, each with its label."""

from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.inspection import Inspection
from filtra_cli.data.pixels import fitting
from filtra_cli.data.sources.base import Labels
from filtra_cli.data.sources.pairs import PairSource
from filtra_cli.drawing.canvas import caption, draw_tiles
from filtra_cli.drawing.display import Display
from filtra_cli.figures import masks

_COLUMNS, _MOST, _MOST_BANDS = 10, 60, 20


def _spread(keys: list[str], count: int) -> list[str]:
    return [keys[n] for n in np.unique(np.linspace(0, len(keys) - 1, min(count, len(keys))).round().astype(int))]


def _chosen(found: Inspection) -> list[str]:
    """Equally many of each class, or else from all over the data."""
    known, classes = found.source.everything(), found.spec.classes
    if found.kind is Labels.NUMBERS:
        return _spread(sorted(known, key=lambda key: float(known[key])), 40)
    if found.kind is not Labels.CLASSES:
        return _spread(list(known), 40)
    members: dict[str, list[str]] = {}
    for key, label in known.items():
        members.setdefault(label, []).append(key)
    each = next((count for count in (20, 10, 5, 2) if count * len(classes) <= _MOST), 1)
    return [key for name in classes[:_MOST] for key in _spread(members[name], each)]


def _draw_pairs(source: PairSource, spec: DataSpec, path: Path) -> None:
    """Each image at its own resolution, above its mask as that was understood."""
    keys, columns = _spread(list(source.everything()), 12), []
    assert spec.masks is not None
    for scaled, mask in source.pairs(keys, spec):
        window = masks.middle(scaled.shape)
        rgb = masks.visible(scaled.window(*window), spec)
        over = masks.laid_over(rgb, mask.classes(spec.masks)[window], spec)
        columns.append([(rgb, caption(Path(scaled.picture.name).name)), (over, caption(Path(mask.name).name))])
    rows = [row for start in range(0, len(columns), 6) for row in zip(*columns[start : start + 6], strict=True)]
    title = (
        f"{len(keys)} of {len(source.paths):,} images and masks; of larger ones, the middle {masks.SHEET_SIDE} pixels"
    )
    draw_tiles(rows, title, path, 2.0, masks.legend(spec))


def draw_contact_sheet(found: Inspection, path: Path) -> None:
    """With other than one or three channels, the last rows show each channel of the first picture."""
    source, spec, keys = found.source, found.spec, _chosen(found)
    if isinstance(source, PairSource):
        return _draw_pairs(source, spec, path)
    fitted = {position: fitting.fit(picture, spec) for position, picture in source.pictures(keys)}
    pictures, labels = [fitting.to_unit(fitted[n]).numpy() for n in range(len(keys))], source.everything()
    display = Display(pictures, spec)
    shown = [f"{float(labels[key]):g}" if found.kind is Labels.NUMBERS else labels[key] for key in keys]
    tiles = [
        (display.rgb(picture), f"{caption(label, 20)}\n{caption(Path(source.name(key)).name, 20)}".strip())
        for picture, label, key in zip(pictures, shown, keys, strict=True)
    ]
    bands = display.bands(pictures[0])[: 0 if spec.channels in (1, 3) else _MOST_BANDS]
    singly = [(np.dstack([band] * 3), f"first picture\nchannel {n}") for n, band in enumerate(bands, 1)]
    rows = [part[start : start + _COLUMNS] for part in (tiles, singly) for start in range(0, len(part), _COLUMNS)]
    facts = [f"{len(keys)} of {len(labels):,} pictures, at {spec.size}×{spec.size}", display.caption()]
    draw_tiles(rows, "; ".join(filter(None, facts)), path)
