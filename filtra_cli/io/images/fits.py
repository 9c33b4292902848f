"""FITS, in the units that BSCALE and BZERO give, with rows in the order stored."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions, Unreadable, require_limits

# The names of extensions that hold an image's errors, weights or flags.
_AUXILIARY_NAME = re.compile(
    r"(.*[_. -])?(ERR(OR|S)?|I?VAR(IANCE)?|UNCERT|SIGMA|RMS|NOISE|STAT"
    r"|DQ|QUAL(ITY)?|FLAGS?|MASK|BPM|WHT|WEIGHTS?|CON|CTX|SAMP|TIME|EXP|AREA)([_. -].*|[0-9]*)"
)
# The header keywords of the world coordinate system (WCS), which places an image in the sky.
_WCS_KEYWORD = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12][A-Z]?|(CD|PC)[12]_[12][A-Z]?|P[VS][12]_[0-9]+[A-Z]?"
    r"|[AB]P?_(ORDER|[0-9_]+)|(RADESYS|EQUINOX|LONPOLE|LATPOLE|WCSNAME)[A-Z]?|RADECSYS|EPOCH|(MJD|DATE)-OBS"
)
_TIME_AXIS_TYPES = ("TIME", "UTC", "TAI", "MJD", "JD")
_UINT16_OFFSET = 2**15  # FITS stores uint16 as int16 with this BZERO


def _wcs_text(header: Any) -> str:
    from astropy.io import fits

    if "CRVAL1" not in header:
        return ""
    return fits.Header([card for card in header.cards if _WCS_KEYWORD.fullmatch(card.keyword)]).tostring()


def _read_hdu(hdu: Any, index: Index) -> np.ndarray:
    """Values of one header and data unit (HDU) in physical units, with NaN for BLANK."""
    require_limits(1, 1, math.prod(hdu.shape))
    stored = np.array(hdu.data[index])
    scale = hdu.header.get("BSCALE", 1)
    zero = hdu.header.get("BZERO", 0)
    blank = hdu.header.get("BLANK")
    is_blank = np.False_
    if blank is not None and stored.dtype.kind != "f":
        is_blank = stored == blank
    if scale == 1 and not is_blank.any():
        if zero == 0:
            return stored
        if zero == _UINT16_OFFSET and stored.dtype.name == "int16":
            return stored.astype(np.uint16) ^ np.uint16(_UINT16_OFFSET)
    return np.where(is_blank, np.nan, stored * np.float64(scale) + np.float64(zero))


def _raster_of(hdus: list[Any], choice: ReadOptions) -> Raster:
    """HDUs of one shape, as the planes of a stack."""
    first = hdus[0]
    # FITS numbers its axes from the last; 1 and 2 are the image.
    axis_types = [str(first.header.get(f"CTYPE{number}", "")).upper() for number in range(len(first.shape), 2, -1)]
    if axis_types == [""] and len(hdus) == 1:
        return Raster("???", first.shape, lambda index: _read_hdu(first, index))

    def decode(index: Index) -> np.ndarray:
        if isinstance(index[0], int):
            return _read_hdu(hdus[index[0]], index[1:])
        return np.stack([_read_hdu(hdu, index[1:]) for hdu in hdus])

    all_are_planes = bool(choice.plane) and not choice.pixels_only
    outer_axes = ""
    for axis_type in axis_types:
        outer_axes += "P" if all_are_planes or axis_type.startswith(_TIME_AXIS_TYPES) else "C"
    return Raster(f"P{outer_axes}YX", (len(hdus), *first.shape), decode)


@contextmanager
def open_fits(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    from astropy.io import fits

    # Given a name instead of a file, astropy would download one that looks like a URL.
    with path.open("rb") as file, fits.open(file, do_not_scale_image_data=True) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2]
        if not images:
            raise Unreadable("holds no image, only headers, tables or spectra. Move it elsewhere")
        science_images = [hdu for hdu in images if not _AUXILIARY_NAME.fullmatch(hdu.name.upper())]
        if science_images and not choice.pixels_only:
            images = science_images
        same_shape = [hdu for hdu in images if hdu.shape == images[0].shape]
        raster = _raster_of(same_shape, choice)
        raster.geometry = Geometry(sky=_wcs_text(images[0].header))
        if len(same_shape) < len(images):
            raster.other_sizes = tuple(math.prod(hdu.shape[-2:]) for hdu in images if hdu.shape != images[0].shape)
            raster.warnings.append("extensions of other sizes, which are not read")
        yield raster


FORMAT = ImageFormat(
    "fits",
    open_fits,
    signature=rb"SIMPLE  =",
    suffixes=(".fits", ".fit", ".fts", ".fz"),
    other_suffixes=(".fits.fz",),
    unsigned_suffixes=(".fits.gz", ".fit.gz", ".fts.gz"),
    extra="fits",
)
