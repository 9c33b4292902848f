"""FITS, in the units that BSCALE and BZERO give, with rows in the order stored."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Index, Raster, Unreadable, require_limits

# Extensions that describe the image's errors and flags, and the cards that place it in the sky.
_ABOUT = re.compile(
    r"(.*[_. -])?(ERR(OR|S)?|I?VAR(IANCE)?|UNCERT|SIGMA|RMS|NOISE|STAT"
    r"|DQ|QUAL(ITY)?|FLAGS?|MASK|BPM|WHT|WEIGHTS?|CON|CTX|SAMP|TIME|EXP|AREA)([_. -].*|[0-9]*)"
)
_SKY = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12][A-Z]?|(CD|PC)[12]_[12][A-Z]?|P[VS][12]_[0-9]+[A-Z]?|[AB]P?_(ORDER|[0-9_]+)"
    r"|(RADESYS|EQUINOX|LONPOLE|LATPOLE|WCSNAME)[A-Z]?|RADECSYS|EPOCH|(MJD|DATE)-OBS"
)


def _sky(header: Any) -> str:
    cards = [card for card in header.cards if _SKY.fullmatch(card.keyword)]
    return fits.Header(cards).tostring() if "CRVAL1" in header else ""


def _decode(unit: Any, index: Index) -> np.ndarray:
    header = unit.header
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    require_limits(1, 1, int(np.prod(unit.shape, dtype=float)))
    stored = np.array(unit.data[index])
    gaps = stored == blank if blank is not None and stored.dtype.kind != "f" else np.False_
    if (scale, zero) == (1, 0) and not gaps.any():
        return stored
    if (scale, zero, stored.dtype.name) == (1, 2**15, "int16") and not gaps.any():
        return stored.astype(np.uint16) ^ np.uint16(2**15)  # how FITS stores an unsigned number
    return np.where(gaps, np.nan, stored * np.float64(scale) + np.float64(zero))


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    # Given a name, astropy would fetch one that looks like an address.
    with path.open("rb") as file, fits.open(file, do_not_scale_image_data=True) as units:
        images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise Unreadable("holds no image, only headers, tables or spectra. Move it elsewhere")
        if not choice.pixels_only:
            images = [unit for unit in images if not _ABOUT.fullmatch(unit.name.upper())] or images
        shape, header = images[0].shape, images[0].header
        alike = [unit for unit in images if unit.shape == shape]

        def decode(index: Index) -> np.ndarray:
            if isinstance(index[0], int):
                return _decode(alike[index[0]], index[1:])
            return np.stack([_decode(unit, index[1:]) for unit in alike])

        kinds = [str(header.get(f"CTYPE{number}", "")).upper() for number in range(len(shape), 2, -1)]
        planes = ("TIME", "UTC", "TAI", "MJD", "JD", *(("",) if choice.plane and not choice.pixels_only else ()))
        axes = "".join("P" if kind.startswith(planes) else "C" for kind in kinds) + "YX"
        raster = Raster("P" + axes, (len(alike), *shape), decode)
        if kinds == [""] and len(alike) == 1:
            raster = Raster("???", shape, lambda index: _decode(alike[0], index))
        raster.geometry = Geometry(sky=_sky(header))
        if len(alike) < len(images):
            raster.notes.append("extensions of other sizes, which are not read")
        yield raster
