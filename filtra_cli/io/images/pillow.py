"""JPEG, PNG, BMP, GIF, WebP, AVIF and the rest that Pillow reads without losing bits."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.raster import (
    UPRIGHT,
    ImageFormat,
    Index,
    Raster,
    ReadOptions,
    Unreadable,
    require_limits,
    too_many_pixels,
)

MM_PER_INCH = 25.4
# Formats that Pillow decodes itself; some others start an outside program.
_PILLOW_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF")
_EXIF_KEYS = ("exif", "xmp", "Raw profile type exif")
# Defaults of screens, printers and cameras, which say nothing of the object's size.
_DEFAULT_DPIS = (0, 1, 25, 72, 96, 100, 120, 144, 150, 180, 240, 300, 350)
_SPLIT_BY_PILLOW_PIXELS = 2**14  # from here on, Pillow separates bands faster than NumPy does
_WEBP_HEAD_BYTES = 2**12


@contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    """`Image.open` for the safe formats, within our limit on pixels."""
    try:
        with Image.open(path, formats=_PILLOW_FORMATS) as image:
            require_limits(1, image.width * image.height)
            yield image
    except Image.DecompressionBombError as error:
        raise too_many_pixels() from error
    except UnidentifiedImageError:
        raise Unreadable("is corrupt, or no image that we can read. Remove or convert it") from None


def exif_orientation(image: Image.Image) -> int:
    if image.format == "TIFF":  # Pillow has already made it upright
        return UPRIGHT
    if not any(key in image.info for key in _EXIF_KEYS):  # asking anyway would decode a whole PNG
        return UPRIGHT
    orientation = image.getexif().get(ExifTags.Base.Orientation)
    return orientation if isinstance(orientation, int) else UPRIGHT


def pixel_size_from_dpi(x_dpi: float, y_dpi: float) -> PixelSize | None:
    """None if the resolution is missing, or only a program's default."""
    if x_dpi > 0 and y_dpi > 0 and round(x_dpi) not in _DEFAULT_DPIS:
        return PixelSize(MM_PER_INCH / x_dpi, MM_PER_INCH / y_dpi, "mm")
    return None


def upright_pixel_size(image: Image.Image, orientation: int) -> PixelSize | None:
    x_dpi, y_dpi = map(float, image.info.get("dpi", (0, 0)))
    if orientation > 4:  # rows and columns change places
        return pixel_size_from_dpi(y_dpi, x_dpi)
    return pixel_size_from_dpi(x_dpi, y_dpi)


def _is_lossy(image: Image.Image, path: Path) -> bool:
    if image.format != "WEBP":
        return image.format in ("JPEG", "MPO", "AVIF")
    with path.open("rb") as file:
        return b"VP8L" not in file.read(_WEBP_HEAD_BYTES)  # the chunk of lossless WebP


def _palette(image: Image.Image) -> np.ndarray:
    """Shaped (256, 3), or (256, 4) with transparency."""
    image.apply_transparency()
    mode = "RGBA" if image.has_transparency_data else "RGB"
    colours = np.array(image.getpalette(mode), np.uint8).reshape(-1, len(mode))
    return np.pad(colours, ((0, 256 - len(colours)), (0, 0)))


def _frame_count(image: Image.Image) -> int:
    if image.format in ("MPO", "TIFF"):  # the further frames of an MPO are previews
        return 1
    return getattr(image, "n_frames", 1)


def _decoding_mode(image: Image.Image, frames: int) -> str:
    """The Pillow mode that keeps the file's numbers. The frames of an animation need not share a palette."""
    if image.mode.startswith(("I", "F")) or (image.mode == "P" and frames == 1):
        return image.mode
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return f"{mode}A" if image.has_transparency_data else mode


def _read_frame(image: Image.Image, frame: int, mode: str) -> np.ndarray:
    """Shaped (band, y, x)."""
    image.seek(frame)
    if image.mode != mode:
        image = image.convert(mode)
    bands = Image.getmodebands(mode)
    if bands == 1 or image.width * image.height < _SPLIT_BY_PILLOW_PIXELS:
        bands_last = np.atleast_3d(np.asarray(image))
        return np.ascontiguousarray(bands_last.transpose(2, 0, 1))
    values = np.empty((bands, image.height, image.width), np.uint8)
    for band, band_name in zip(values, mode, strict=True):
        band[:] = np.frombuffer(image.getchannel(band_name).tobytes(), np.uint8).reshape(band.shape)
    return values


@contextmanager
def open_with_pillow(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    with open_image(path) as image:
        frames = _frame_count(image)
        mode = _decoding_mode(image, frames)
        bands = Image.getmodebands(mode)

        def decode(index: Index) -> np.ndarray:
            if isinstance(index[0], int):
                return _read_frame(image, index[0], mode)
            return np.stack([_read_frame(image, frame, mode) for frame in range(frames)])

        raster = Raster("PCYX", (frames, bands, image.height, image.width), decode, stack_axes="T")
        if mode == "P":
            raster.palette = _palette(image)
            if raster.palette.shape[1] == 4:
                raster.alpha = 3
        elif mode.endswith("A"):
            raster.alpha = bands - 1
        raster.orientation = exif_orientation(image)
        raster.lossy = _is_lossy(image, path)
        raster.geometry = Geometry(upright_pixel_size(image, raster.applied_orientation), from_dpi=True)
        yield raster


_SIGNATURES = (
    rb"\x89PNG",
    rb"\xff\xd8\xff",  # JPEG
    rb"BM.{12}[\x0c-\x7c]\0\0\0",  # BMP, with the size of its header
    rb"GIF8[79]a",
    rb"RIFF....WEBP",
    rb"P[1-4f]\s+(#|[0-9]+\s+[0-9])",  # the other Netpbm types
    rb"....ftyp(avi[fs]|m[is]f1)",  # AVIF
)
FORMAT = ImageFormat(
    "pillow",
    open_with_pillow,
    signature=b"|".join(_SIGNATURES),
    suffixes=(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".webp", ".pbm", ".avif"),
    world_file=True,
)
