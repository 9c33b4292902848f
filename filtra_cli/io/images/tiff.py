"""TIFF, with the axes of OME, ImageJ and others, and the no-data value and place of a GeoTIFF."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, final

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC

from filtra_cli.io.images import pillow, tiff_tags
from filtra_cli.io.images.arranging import upright
from filtra_cli.io.images.axes import stack_letters
from filtra_cli.io.images.box import WHOLE, Box
from filtra_cli.io.images.no_data import is_missing
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions, Unreadable, require_limits
from filtra_cli.io.images.tiff_windows import FAX_COMPRESSIONS, read_page_window, supports_windows

# From tifffile's axis letters to ours. Any other axis is a stack's.
_AXES = {"Y": "Y", "X": "X", "C": "C", "S": "C", "E": "C"}
_SLIDE_EXTRAS = ("Thumbnail", "Label", "Macro")  # what a slide scanner stores beside the slide
_LOSSY_COMPRESSIONS = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_INVERSE_ORIENTATIONS = {6: 8, 8: 6}  # every other EXIF orientation is its own inverse


@contextmanager
def _captured_log() -> Iterator[list[str]]:
    """The messages that tifffile would log. It reads on past a broken chain of pages, and says so only there."""
    logger = logging.getLogger("tifffile")
    messages: list[str] = []

    def capture(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger.addFilter(capture)
    try:
        yield messages
    finally:
        logger.removeFilter(capture)


def _require_complete(page: Any) -> None:
    if page is not None:
        data_end = max(offset + size for offset, size in zip(page.dataoffsets, page.databytecounts, strict=True))
        if data_end <= page.parent.filehandle.size:
            return
    raise Unreadable("is truncated, or one of several files of which some are absent. Copy it again")


def _page(page: Any) -> np.ndarray:
    """Decode a whole page, as it is stored."""
    if page.keyframe.compression not in FAX_COMPRESSIONS or not isinstance(page.index, int):
        return page.asarray()
    # tifffile's fax decoder shifts what follows a run of no pixels. Pillow has libtiff's decoder.
    with pillow.open_image(Path(page.parent.filehandle.path)) as image:
        image.seek(page.index)
        displayed = np.array(image)
    # Pillow applies the orientation and the photometric interpretation, so undo both.
    orientation = tiff_tags.orientation(page.keyframe)
    stored = upright(displayed, _INVERSE_ORIENTATIONS.get(orientation, orientation))
    return ~stored if page.keyframe.photometric == PHOTOMETRIC.MINISWHITE else stored


def _decode_page(page: Any, index: Index) -> np.ndarray:
    """`page[index]`. For a window, only the tiles or strips under it are decoded."""
    _require_complete(page)
    keyframe = page.keyframe
    index_by_axis = dict(zip(keyframe.axes, index, strict=True))
    rows = index_by_axis.get("Y", WHOLE)
    cols = index_by_axis.get("X", WHOLE)
    is_whole = rows == WHOLE and cols == WHOLE
    if is_whole or not isinstance(rows, slice) or not isinstance(cols, slice) or not supports_windows(keyframe):
        return _page(page)[index]
    window = read_page_window(page, Box.of(rows, cols, (keyframe.imagelength, keyframe.imagewidth)))
    index_by_axis.update(Y=WHOLE, X=WHOLE)
    return window[tuple(index_by_axis[axis] for axis in keyframe.axes)]


def _page_numbers(series: Any) -> np.ndarray | None:
    """The page at each index of a series' outer axes, or None if the series is not a grid of its pages."""
    page_shape = series.keyframe.shape
    outer_axes = len(series.shape) - len(page_shape)
    if outer_axes < 0 or series.shape[outer_axes:] != page_shape:
        return None
    grid_shape = series.shape[:outer_axes]
    if len(series.pages) != math.prod(grid_shape):
        return None
    return np.arange(len(series.pages)).reshape(grid_shape)


@final
class _Series:
    """A tifffile series that is decoded page by page. With `this_file_only`, planes in other files are left out."""

    def __init__(self, series: Any, this_file_only: bool) -> None:
        self.series = series
        self.shape = series.shape
        self.page_numbers = _page_numbers(series)
        if this_file_only and self.page_numbers is not None and self.page_numbers.ndim:
            is_here = np.array([page is not None for page in series.pages]).reshape(self.page_numbers.shape)
            positions_by_axis = [np.unique(positions) for positions in is_here.nonzero()]
            self.page_numbers = self.page_numbers[np.ix_(*positions_by_axis)]
            self.shape = self.page_numbers.shape + series.keyframe.shape

    def decode(self, index: Index) -> np.ndarray:
        if self.page_numbers is None:
            _require_complete(self.series.keyframe)
            require_limits(1, 1, math.prod(self.shape))
            return self.series.asarray()[index]
        outer_axes = self.page_numbers.ndim
        numbers = np.asarray(self.page_numbers[index[:outer_axes]])
        pages = [_decode_page(self.series.pages[int(number)], index[outer_axes:]) for number in numbers.ravel()]
        values = np.stack(pages) if len(pages) > 1 else pages[0]  # a single page need not be copied
        return values.reshape(*numbers.shape, *pages[0].shape)


def _axes_of(series: Any) -> str:
    # tifffile stores a bare array as pages of its last two axes, whatever they mean, and calls the others Q.
    if "Q" in series.axes and set(series.axes) <= set("QYX"):
        return "?" * len(series.axes)
    return "".join(_AXES.get(axis, "P") for axis in series.axes)


def _is_main_image(series: Any) -> bool:
    is_preview_or_mask = series.keyframe.subfiletype & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK)
    return not is_preview_or_mask and series.name not in _SLIDE_EXTRAS


def _stored_raster(file: Any, level: int, this_file_only: bool) -> Raster:
    """The stored numbers of the first series. Further series of its shape and type are planes of a stack."""
    first = file.series[0].levels[level]
    axes = _axes_of(first)
    read_series = [
        series
        for series in file.series
        if series.shape == file.series[0].shape and series.dtype == first.dtype and level < len(series.levels)
    ]
    if "?" in axes:
        read_series = read_series[:1]
    stack = [_Series(series.levels[level], this_file_only) for series in read_series]

    def decode_stack(index: Index) -> np.ndarray:
        if isinstance(index[0], int):
            return stack[index[0]].decode(index[1:])
        return np.stack([series.decode(index[1:]) for series in stack])

    if len(stack) == 1:
        raster = Raster(axes, stack[0].shape, stack[0].decode)
    else:
        raster = Raster(f"P{axes}", (len(stack), *stack[0].shape), decode_stack)
    raster.stack_axes = stack_letters(first.axes, axes)
    raster.windowed = stack[0].page_numbers is not None and supports_windows(first.keyframe)
    read_ids = set(map(id, read_series))
    others = [series.keyframe for series in file.series if _is_main_image(series) and id(series) not in read_ids]
    if level == 0:  # a coarser level is of a slide, whose label may well be as large
        raster.other_sizes = tuple(page.imagelength * page.imagewidth for page in others)
    if others:
        raster.warnings.append("several images in one file, of which only the first is read")
    return raster


def _set_alpha(raster: Raster, page: Any) -> None:
    if raster.axes.count("C") != 1:
        return
    first_extra_band = page.samplesperpixel - len(page.extrasamples)
    for band, meaning in enumerate(page.extrasamples, first_extra_band):
        if meaning != EXTRASAMPLE.UNSPECIFIED:
            raster.alpha = band
            raster.premultiplied = meaning == EXTRASAMPLE.ASSOCALPHA
            # GDAL and tifffile write any four bands as RGB with unassociated alpha, unless told otherwise.
            raster.alpha_may_be_data = page.photometric == PHOTOMETRIC.RGB and not raster.premultiplied
            return


def _invert(raster: Raster, page: Any, choice: ReadOptions) -> None:
    """For a file in which zero is white. A mask keeps its numbers, and gets the inversion as a palette."""
    largest = 2**page.bitspersample - 1
    if choice.indices and page.samplesperpixel == 1:
        greys = [255, 0] if page.bitspersample == 1 else list(range(largest, -1, -1))
        raster.palette = np.array(greys, np.uint8)[:, None].repeat(3, 1)
        return
    decode_stored = raster.decode

    def decode(index: Index) -> np.ndarray:
        values = decode_stored(index)
        return ~values if values.dtype == bool else largest - values

    raster.decode = decode


def _set_palette(raster: Raster, page: Any, choice: ReadOptions) -> None:
    if "C" in raster.axes:
        is_index_with_alpha = raster.lengths("C") == [2] and raster.alpha == 1
        # A mask with alpha stays without a palette, so that its transparent pixels are background.
        if not is_index_with_alpha or choice.indices or choice.palette_alpha_as_indices:
            return
    colours = page.colormap.T
    if colours.max() > 255:  # 16 bits, as the standard asks; some programs write 8
        colours = colours >> 8
    raster.palette = colours.astype(np.uint8)


def _set_no_data_mask(raster: Raster, file: Any, page: Any) -> None:
    """GDAL's internal mask, which is zero where pixels are missing."""

    def read_mask(mask_page: Any, rows: slice, cols: slice) -> np.ndarray:
        return _decode_page(mask_page, (rows, cols)) == 0

    for series in file.series:
        for level in series.levels:
            mask_page = level.keyframe
            if mask_page.subfiletype & FILETYPE.MASK and mask_page.shape == (page.imagelength, page.imagewidth):
                raster.read_no_data_mask = partial(read_mask, mask_page)


def _rescale(raster: Raster, scales: np.ndarray, offsets: np.ndarray) -> None:
    """Make it decode to physical units, by a scale and an offset for each band, with NaN for missing values."""
    decode_stored = raster.decode
    stored_no_data = raster.no_data
    axes = raster.axes

    def decode(index: Index) -> np.ndarray:
        stored = decode_stored(index)
        remaining_axes = [axis for axis, item in zip(axes, index, strict=True) if isinstance(item, slice)]
        along_bands = [-1 if axis == "C" else 1 for axis in remaining_axes]
        values = stored * scales.reshape(along_bands) + offsets.reshape(along_bands)
        values = values.astype(np.promote_types(stored.dtype, np.float32))
        missing = is_missing(stored, stored_no_data)
        return values if missing is None else np.where(missing, np.nan, values)

    raster.decode = decode
    raster.no_data = None


def _raster_of(file: Any, choice: ReadOptions, this_file_only: bool) -> Raster:
    levels = file.series[0].levels
    level = min(choice.level, len(levels) - 1)
    page = levels[level].keyframe
    finest_page = levels[0].keyframe

    raster = _stored_raster(file, level, this_file_only)
    raster.levels = len(levels)
    raster.lossy = page.compression in _LOSSY_COMPRESSIONS
    raster.orientation = tiff_tags.orientation(page)
    raster.no_data = tiff_tags.gdal_no_data(finest_page)
    raster.channel_names = tiff_tags.channel_names(file, finest_page)
    x_factor = finest_page.imagewidth / page.imagewidth
    y_factor = finest_page.imagelength / page.imagelength
    raster.geometry = tiff_tags.geometry_of(file, finest_page).coarser(x_factor, y_factor)

    _set_alpha(raster, page)
    if page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample <= 8 and page.dtype.kind in "bu":
        _invert(raster, page, choice)
    # A microscope's colour table is only for display: the indices are the measurement.
    if page.photometric == PHOTOMETRIC.PALETTE and not file.is_imagej and not file.is_ome:
        _set_palette(raster, page, choice)
    if choice.pixels_only:
        return raster

    _set_no_data_mask(raster, file, page)
    if not choice.indices and raster.palette is None:
        rescaling = tiff_tags.gdal_scales_and_offsets(finest_page)
        if rescaling is not None:
            _rescale(raster, *rescaling)
    return raster


def _needs_rgb_conversion(page: Any, choice: ReadOptions) -> bool:
    """Whether its colours are Lab, CMYK or YCbCr, which Pillow converts and tifffile does not."""
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB) and not choice.pixels_only:
        if page.photometric != PHOTOMETRIC.CIELAB or page.bitspersample != 8 or page.samplesperpixel != 3:
            raise Unreadable("has Lab colours of a kind that we do not read. Save it as RGB")
        return True
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return page.bitspersample == 8
    return page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG


def _is_part_of_ome_set(file: tifffile.TiffFile) -> bool:
    file_names = re.findall(r'FileName="([^"]*)"', file.ome_metadata or "")
    return len(set(file_names)) > 1


@contextmanager
def open_tiff(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    # Format 2 chose its plane among those of all the files of an OME set.
    read_other_files = choice.pixels_only and bool(choice.plane)
    with _captured_log() as log, tifffile.TiffFile(path, _multifile=read_other_files) as file:
        page_count = len(file.pages)  # follows the chain of pages, and logs a break in it
        if page_count == 0 or any("page offset" in message or "corrupted tag list" in message for message in log):
            raise Unreadable("is truncated or corrupt: some of its pages are missing. Remove or replace it")
        if _needs_rgb_conversion(file.series[0].keyframe, choice):
            with pillow.open_with_pillow(path, choice) as raster:
                yield raster
        else:
            yield _raster_of(file, choice, this_file_only=not read_other_files and _is_part_of_ome_set(file))


FORMAT = ImageFormat(
    "tiff",
    open_tiff,
    signature=rb"II[*+]\0|MM\0[*+]",
    suffixes=(".tif", ".tiff"),
    other_suffixes=(".ome.tif", ".ome.tiff", ".svs", ".ndpi", ".scn", ".qptiff", ".btf", ".tf8"),
    world_file=True,
)
