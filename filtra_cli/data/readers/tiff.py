"""TIFF, with the axes of OME, ImageJ and others, and the no-data value and place of a GeoTIFF."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from filtra_cli.data.readers import pillow
from filtra_cli.data.readers.raster import Index, Raster, Unreadable, require_limits

# Pixel scale, tie points, transformation, the keys with their numbers and text, and rational coefficients.
PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_NO_DATA, _ORIENTATION = 42113, 274
_AXES = {"Y": "Y", "X": "X", "C": "C", "S": "C", "E": "C"}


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


def _decode(series: Any, index: Index) -> np.ndarray:
    """Only the pages that hold the index, where the series has a page for each plane."""
    page_shape = series.keyframe.shape
    outer = len(series.shape) - len(page_shape)
    if outer > 0 and series.shape[outer:] == page_shape and len(series.pages) == math.prod(series.shape[:outer]):
        numbers = np.arange(len(series.pages)).reshape(series.shape[:outer])[index[:outer]]
        pages = [series.pages[int(number)] for number in np.ravel(numbers)]
        for page in pages:
            _require_whole(page)
        values = np.stack([page.asarray() for page in pages]).reshape(*np.shape(numbers), *page_shape)
        return values[(..., *index[outer:])]
    _require_whole(series.keyframe)
    require_limits(1, 1, math.prod(series.shape))
    return series.asarray()[index]


def _axes(series: Any) -> str:
    # tifffile stores a bare array as pages of its last two axes, whatever they mean.
    if "Q" in series.axes and set(series.axes) <= set("QYX"):
        return "?" * len(series.axes)
    return "".join(_AXES.get(axis, "P") for axis in series.axes)


def _raster(file: tifffile.TiffFile) -> Raster:
    first: Any = file.series[0]
    page, axes = first.keyframe, _axes(first)
    alike = [series for series in file.series if (series.shape, series.dtype) == (first.shape, first.dtype)]
    several = len(alike) > 1 and "?" not in axes

    def decode(index: Index) -> np.ndarray:
        which, rest = (index[0], index[1:]) if several else (0, index)
        if isinstance(which, int):
            values = _decode(alike[which], rest)
        else:
            values = np.stack([_decode(series, rest) for series in alike])
        if page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample <= 8 and values.dtype.kind in "bu":
            return ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
        return values

    raster = Raster("P" * several + axes, (len(alike),) * several + first.shape, decode)
    if len([series for series in file.series if not series.keyframe.subfiletype & 5]) > (len(alike) if several else 1):
        raster.notes.append("several images in one file, of which only the first is read")
    for number, kind in enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)):
        if kind != EXTRASAMPLE.UNSPECIFIED and raster.alpha is None and axes.count("C") == 1:
            raster.alpha, raster.premultiplied = number, kind == EXTRASAMPLE.ASSOCALPHA
    # A microscope's colour table is only for show: the indices are the measurement.
    if page.photometric == PHOTOMETRIC.PALETTE and "C" not in axes and not (file.is_imagej or file.is_ome):
        raster.palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    if (declared := page.tags.valueof(_NO_DATA)) is not None and str(declared).strip():
        raster.no_data = float(str(declared).split()[0].replace(",", "."))
    raster.orientation = int(page.tags.valueof(_ORIENTATION, 1))
    tags = filter(None, map(page.tags.get, PLACE_TAGS))
    raster.place = tuple((tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags)
    return raster


@contextmanager
def opened(path: Path) -> Iterator[Raster]:
    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        if not len(file.pages) or any("page offset" in text or "corrupted tag list" in text for text in complaints):
            raise Unreadable("is truncated or corrupt: some of its pages are missing. Remove or replace it")
        page = file.series[0].keyframe
        inked = page.photometric == PHOTOMETRIC.SEPARATED and page.bitspersample == 8
        if inked or (page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG):
            with pillow.opened(path) as raster:  # which turns these into RGB
                yield raster
        else:
            yield _raster(file)
