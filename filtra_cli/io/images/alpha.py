"""What an alpha band does to the other bands."""

import numpy as np

from filtra_cli.io.images.raster import ImageData, Raster, ReadOptions, Unreadable

_OPAQUE_VALUES = (1, 255, 32767, 65535)  # by the number type, and by the program that wrote it


def apply_alpha(image: ImageData, alpha: np.ndarray, raster: Raster, choice: ReadOptions) -> None:
    """Composite an ordinary image over white, in place. In a map or a measurement, transparent pixels are missing."""
    if choice.indices:
        image.transparent = alpha == 0
    elif raster.alpha_may_be_data and not choice.trust_alpha_tag and _looks_like_data(alpha):
        if not choice.bands:
            raise Unreadable(
                "has a fourth band that is tagged as alpha, but looks like data. GDAL and tifffile tag it so by "
                "default. Keep it with --bands 1,2,3,4, or leave it out with --bands 1,2,3"
            )
    elif image.geometry.tags or image.values.dtype not in (np.uint8, np.uint16):
        mask_out(image, alpha == 0)
        image.file_warnings.append("a band marked as alpha, taken as a mask; if it is data, list it in --bands")
    elif alpha.min() < np.iinfo(image.values.dtype).max:
        image.values = _over_white(image, alpha, raster.premultiplied)
        image.file_warnings.append("a band marked as alpha, and so laid over white; if it is data, list it in --bands")


def _looks_like_data(alpha: np.ndarray) -> bool:
    """A true alpha band is opaque in most of the pixels that are visible at all."""
    visible = np.count_nonzero(alpha > 0)
    opaque = sum(np.count_nonzero(alpha == value) for value in _OPAQUE_VALUES)
    return bool(opaque < visible / 2)


def mask_out(image: ImageData, pixels: np.ndarray) -> None:
    """Add pixels, shaped (y, x), to those that are missing."""
    image.masked_out = pixels if image.masked_out is None else pixels | image.masked_out


def _over_white(image: ImageData, alpha: np.ndarray, premultiplied: bool) -> np.ndarray:
    """Porter and Duff's "over" operator, with a white background."""
    white = np.iinfo(image.values.dtype).max
    composite = np.empty_like(image.values)
    for rows in image.strips():
        opacity = alpha[rows] / np.float32(white)
        colours = image.values[:, rows]
        if not premultiplied:
            colours = colours * opacity
        composite[:, rows] = np.rint(colours + white * (1 - opacity)).clip(0, white)
    return composite
