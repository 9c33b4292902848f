"""TIFF, with the axes of OME, ImageJ and others, and the no-data value and place of a GeoTIFF."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from filtra_cli.io.images import pillow
from filtra_cli.io.images.arranging import upright
from filtra_cli.io.images.raster import WHOLE, Box, Choice, Index, Raster, Unreadable, is_missing, require_limits
from filtra_cli.io.images.tiff_tags import gdal_units, geometry_of
from filtra_cli.io.images.tiff_windows import has_windows, window_of

_NO_DATA, _ORIENTATION = 42113, 274
_AXES = {"Y": "Y", "X": "X", "C": "C", "S": "C", "E": "C"}
_BESIDE = ("Thumbnail", "Label", "Macro")  # what a slide scanner stores beside the slide
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_LOSSY = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What tifffile would log. It reads on past a broken chain of pages, and says so only there."""
    logger, messages = logging.getLogger("tifffile"), list[str]()

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger.addFilter(keep)
    try:
        yield messages
    finally:
        logger.removeFilter(keep)


def _require_whole(page: Any) -> None:
    if (
        page is None
        or max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > page.parent.filehandle.size
    ):
        raise Unreadable("is truncated, or one of several files of which some are absent. Copy it again")


def _page(page: Any) -> np.ndarray:
    _require_whole(page)
    if page.keyframe.compression not in _FAX or not isinstance(page.index, int):
        return page.asarray()
    # tifffile's own decoder shifts what follows a run of no pixels. Pillow has libtiff's, and shows the page upright.
    with pillow.open_image(Path(page.parent.filehandle.path)) as image:
        image.seek(page.index)
        orientation = int(page.keyframe.tags.valueof(_ORIENTATION, 1))
        shown = upright(np.array(image), {6: 8, 8: 6}.get(orientation, orientation))
    return shown ^ (page.keyframe.photometric == PHOTOMETRIC.MINISWHITE)


def _part(page: Any, index: Index) -> np.ndarray:
    """Of a window, only that is decoded."""
    first = page and page.keyframe
    spans = dict(zip(first.axes, index, strict=True)) if first else {}
    rows, cols = spans.get("Y", WHOLE), spans.get("X", WHOLE)
    if rows == cols == WHOLE or not (isinstance(rows, slice) and isinstance(cols, slice) and _is_windowed(first)):
        return _page(page)[index]
    _require_whole(page)
    window = window_of(page, Box.of(rows, cols, (first.imagelength, first.imagewidth)))
    return window[tuple(WHOLE if axis in "YX" else at for axis, at in spans.items())]


def _is_windowed(page: Any) -> bool:
    return page.compression not in _FAX and has_windows(page)


class _Series:
    """Of a series that spans several files, only this file's own planes, if `own`."""

    def __init__(self, series: Any, own: bool) -> None:
        self.series, self.shape, self.numbers = series, series.shape, None
        page_shape = series.keyframe.shape
        outer = len(series.shape) - len(page_shape)
        if outer >= 0 and series.shape[outer:] == page_shape and len(series.pages) == math.prod(series.shape[:outer]):
            self.numbers = np.arange(len(series.pages)).reshape(series.shape[:outer])
            if own and outer:
                here = np.array([page is not None for page in series.pages]).reshape(self.numbers.shape)
                self.numbers = self.numbers[np.ix_(*map(np.unique, here.nonzero()))]
                self.shape = self.numbers.shape + page_shape

    def decode(self, index: Index) -> np.ndarray:
        """Only the pages that hold the index, where the series has a page for each plane."""
        if self.numbers is None:
            _require_whole(self.series.keyframe)
            require_limits(1, 1, math.prod(self.shape))
            return self.series.asarray()[index]
        numbers = np.asarray(self.numbers[index[: self.numbers.ndim]])
        pages = [_part(self.series.pages[int(number)], index[self.numbers.ndim :]) for number in numbers.ravel()]
        return (np.stack(pages) if len(pages) > 1 else pages[0]).reshape(*numbers.shape, *pages[0].shape)


def _axes(series: Any) -> str:
    # tifffile stores a bare array as pages of its last two axes, whatever they mean.
    if "Q" in series.axes and set(series.axes) <= set("QYX"):
        return "?" * len(series.axes)
    return "".join(_AXES.get(axis, "P") for axis in series.axes)


def _show_inverted(raster: Raster, bits: int, indices: bool) -> None:
    """Zero is white. For a mask that is only a colour table, and its numbers stay."""
    stored, top = raster.decode, 2**bits - 1
    if indices:
        raster.palette = np.arange(top, -1, -1, dtype=np.uint8)[:, None].repeat(3, 1) * np.uint8(
            255 if bits == 1 else 1
        )
    else:
        raster.decode = lambda index: ~values if (values := stored(index)).dtype == bool else top - values


def _apply_units(raster: Raster, units: np.ndarray) -> None:
    stored, no_data, axes = raster.decode, raster.no_data, raster.axes

    def decode(index: Index) -> np.ndarray:
        values, kept = stored(index), [axis for axis, at in zip(axes, index, strict=True) if isinstance(at, slice)]
        scale, offset = units.reshape(2, *(-1 if axis == "C" else 1 for axis in kept))
        missing, result = (
            is_missing(values, no_data),
            (values * scale + offset).astype(np.promote_types(values.dtype, "f4")),
        )
        return result if missing is None else np.where(missing, np.nan, result)

    raster.decode, raster.no_data = decode, None


def _raster(file: tifffile.TiffFile, choice: Choice, own: bool) -> Raster:
    levels: Any = file.series[0].levels
    level = min(choice.level, len(levels) - 1)
    first = levels[level]
    page, axes = first.keyframe, _axes(first)
    alike = [
        _Series(series.levels[level], own)
        for series in file.series
        if (series.shape, series.dtype) == (levels[0].shape, first.dtype) and level < len(series.levels)
    ]
    several = len(alike) > 1 and "?" not in axes

    def decode(index: Index) -> np.ndarray:
        which, rest = (index[0], index[1:]) if several else (0, index)
        return alike[which].decode(rest) if isinstance(which, int) else np.stack([each.decode(rest) for each in alike])

    raster = Raster("P" * several + axes, (len(alike),) * several + alike[0].shape, decode)
    raster.stack = "".join(
        name if name in "TZ" else "?" for name, axis in zip(first.axes, axes, strict=True) if axis == "P"
    )
    finest, raster.levels, raster.lossy = levels[0].keyframe, len(levels), page.compression in _LOSSY
    zoom = finest.imagewidth / page.imagewidth, finest.imagelength / page.imagelength
    raster.geometry = geometry_of(file, finest).coarser(*zoom)
    raster.windowed = alike[0].numbers is not None and _is_windowed(page)
    if len([series for series in file.series if not (series.keyframe.subfiletype & 5 or series.name in _BESIDE)]) > (
        len(alike) if several else 1
    ):
        raster.notes.append("several images in one file, of which only the first is read")
    for number, kind in enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)):
        if kind != EXTRASAMPLE.UNSPECIFIED and raster.alpha is None and axes.count("C") == 1:
            raster.alpha, raster.premultiplied = number, kind == EXTRASAMPLE.ASSOCALPHA
    if page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample <= 8 and page.dtype.kind in "bu":
        _show_inverted(raster, page.bitspersample, choice.indices and page.samplesperpixel == 1)
    # A microscope's colour table is only for show: the indices are the measurement.
    if page.photometric == PHOTOMETRIC.PALETTE and "C" not in axes and not (file.is_imagej or file.is_ome):
        raster.palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    if (declared := finest.tags.valueof(_NO_DATA)) is not None and str(declared).strip():
        raster.no_data = float(str(declared).split()[0].replace(",", "."))
    raster.orientation = int(page.tags.valueof(_ORIENTATION, 1))
    if choice.pixels_only:
        return raster
    for mask in (each.keyframe for series in file.series for each in series.levels if each.keyframe.subfiletype & 4):
        if mask.shape == (page.imagelength, page.imagewidth):
            raster.absent = lambda rows, cols, mask=mask: _part(mask, (rows, cols)) == 0  # type: ignore[misc]
    if not choice.indices and raster.palette is None and (units := gdal_units(finest)) is not None:
        _apply_units(raster, units)
    return raster


def _needs_pillow(page: Any, pixels_only: bool) -> bool:
    """Whether its colours have to be turned into RGB."""
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB) and not pixels_only:
        if (page.photometric, page.bitspersample, page.samplesperpixel) != (PHOTOMETRIC.CIELAB, 8, 3):
            raise Unreadable("has Lab colours of a kind that we do not read. Save it as RGB")
        return True
    inked = page.photometric == PHOTOMETRIC.SEPARATED and page.bitspersample == 8
    return inked or (page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG)


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    own = not (choice.pixels_only and choice.plane)  # format 2 chose among the planes of all files of an OME set
    with _complaints() as complaints, tifffile.TiffFile(path, _multifile=not own) as file:
        if not len(file.pages) or any("page offset" in text or "corrupted tag list" in text for text in complaints):
            raise Unreadable("is truncated or corrupt: some of its pages are missing. Remove or replace it")
        spread = own and file.is_ome and len(set(re.findall(r'FileName="([^"]*)"', file.ome_metadata or ""))) > 1
        if _needs_pillow(file.series[0].keyframe, choice.pixels_only):
            with pillow.opened(path, choice) as raster:
                yield raster
        else:
            yield _raster(file, choice, bool(spread))
