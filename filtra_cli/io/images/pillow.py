"""JPEG, PNG, BMP, GIF, WebP, AVIF and the rest that Pillow reads without loss."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Index, Raster, Unreadable, require_limits

# Formats that Pillow decodes itself; some others start an outside program.
FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF")
ORIENTATION = 0x0112


@contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=FORMATS) as image:
            require_limits(1, image.width * image.height)
            yield image
    except Image.DecompressionBombError:
        require_limits(1, 10**18)
        raise
    except UnidentifiedImageError:
        raise Unreadable("is corrupt, or no image that we can read. Remove or convert it") from None


def orientation_of(image: Image.Image) -> int:
    # Pillow turns a TIFF itself. Without stored EXIF, asking for it would decode a PNG.
    stored = image.format != "TIFF" and not image.info.keys().isdisjoint(("exif", "xmp", "Raw profile type exif"))
    value = image.getexif().get(ORIENTATION) if stored else 1
    return value if isinstance(value, int) else 1


def from_dpi(across: float, down: float) -> tuple[float, float, str] | None:
    """A pixel's size, unless the dots per inch are a screen's or a printer's, which say nothing of the object."""
    if not (across > 0 and down > 0) or round(across) in (0, 1, 25, 72, 96, 100, 120, 144, 150, 180, 240, 300, 350):
        return None
    return 25.4 / across, 25.4 / down, "mm"


def pixel_size(image: Image.Image, orientation: int) -> tuple[float, float, str] | None:
    return from_dpi(*map(float, image.info.get("dpi", (0, 0))[:: -1 if orientation > 4 else 1]))


def _is_lossy_webp(image: Image.Image, path: Path) -> bool:
    if image.format != "WEBP":
        return False
    with path.open("rb") as file:
        return b"VP8L" not in file.read(2**12)


def _palette(image: Image.Image) -> np.ndarray:
    image.apply_transparency()
    mode = "RGBA" if image.has_transparency_data else "RGB"
    listed = np.array(image.getpalette(mode), np.uint8).reshape(-1, len(mode))
    return np.pad(listed, ((0, 256 - len(listed)), (0, 0)))


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    with open_image(path) as image:
        frames = 1 if image.format in ("MPO", "TIFF") else getattr(image, "n_frames", 1)  # MPO's others are previews
        if image.mode.startswith(("I", "F")) or (image.mode == "P" and frames == 1):
            mode = image.mode
        else:
            mode = ("L" if image.mode in ("1", "L", "LA", "La") else "RGB") + "A" * image.has_transparency_data

        def frame(number: int) -> np.ndarray:
            image.seek(number)
            pixels = image if image.mode == mode else image.convert(mode)
            if bands == 1 or image.width * image.height < 2**14:
                return np.ascontiguousarray(np.atleast_3d(np.asarray(pixels)).transpose(2, 0, 1))
            values = np.empty(shape[1:], np.uint8)
            for band, name in zip(
                values, mode, strict=True
            ):  # in a large image, Pillow parts them faster than NumPy would
                band[:] = np.frombuffer(pixels.getchannel(name).tobytes(), np.uint8).reshape(band.shape)
            return values

        def decode(index: Index) -> np.ndarray:
            return frame(index[0]) if isinstance(index[0], int) else np.stack([frame(n) for n in range(frames)])

        bands, palette = Image.getmodebands(mode), _palette(image) if mode == "P" else None
        alpha = bands - 1 if mode.endswith("A") else 3 if palette is not None and palette.shape[1] == 4 else None
        shape = frames, bands, image.height, image.width
        raster = Raster("PCYX", shape, decode, alpha=alpha, palette=palette, orientation=orientation_of(image))
        raster.stack, raster.lossy = "T", image.format in ("JPEG", "MPO", "AVIF") or _is_lossy_webp(image, path)
        raster.geometry = Geometry(pixel_size(image, raster.turned))
        yield raster
