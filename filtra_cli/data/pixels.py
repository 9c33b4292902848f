"""The one path by which any picture becomes a network's input, in training and in prediction alike.

A picture is (channel, height, width) floats in [0, 1]. Fitted pictures are kept as 16-bit integers, which
hold 8-bit values exactly.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from filtra_cli.errors import InputError, first_line
from filtra_cli.limits import MAX_IMAGE_PIXELS

# Formats that Pillow decodes itself; some others start an outside program.
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF")
_GREY_MODES = ("1", "L", "LA", "La", "I", "F")
_LUMA = (0.299, 0.587, 0.114)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    Image.init()
    too_large = f"{path} has more than the limit of {MAX_IMAGE_PIXELS:,} pixels. Scale it down or cut it up."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(path, formats=[name for name in FORMATS if name in Image.OPEN]) as image:
                if image.width * image.height > MAX_IMAGE_PIXELS:
                    raise InputError(too_large)
                yield image
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except UnidentifiedImageError:
        raise InputError(f"{path} is corrupt, or no image that we can read. Remove or convert it.") from None
    except Exception as error:  # Pillow's decoders raise many types
        raise InputError(f"Cannot read the image {path}: {first_line(error)}. Remove or replace it.") from error


def is_picture(path: Path) -> bool:
    """Whether a file's contents open as an image, whatever its name."""
    try:
        with _opened(path):
            return True
    except InputError:
        return False


def has_colour(path: Path) -> bool:
    """Whether any pixel is not grey, however the file stores it."""
    with _opened(path) as image:
        if image.mode.split(";")[0] in _GREY_MODES:
            return False
    picture = read_picture(path)
    return bool((picture != picture[0]).any())


def longer_side(path: Path) -> int:
    with _opened(path) as image:
        return max(image.size)


def read_picture(path: Path) -> Tensor:
    """Decode a file upright, as 1 or 3 channels, with anything transparent laid over white."""
    with _opened(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith(("I", "F")):
            top = 1 if image.mode == "F" else 65535
            values = np.asarray(image).astype(np.float32)
            if not ((values >= 0) & (values <= top)).all():
                raise InputError(f"{path} holds values outside 0 to {top}. Rescale it, or use an .npz file.")
            return torch.from_numpy(values / np.float32(top))[None]
        mode = "L" if image.mode in _GREY_MODES else "RGB"
        transparent = image.has_transparency_data
        values = np.atleast_3d(np.array(image.convert(mode + "A" * transparent)))
    picture = torch.from_numpy(values).permute(2, 0, 1) / 255
    return picture[:-1] * picture[-1] + (1 - picture[-1]) if transparent else picture


def fit(pictures: Tensor, channels: int, size: int, source: object) -> np.ndarray:
    """Bring a batch to the network's channels and square size, as 16-bit integers.

    The longer side is scaled to `size`, and the shorter is padded with black equally at both ends, so that
    fitting commutes with quarter turns and mirrors.
    """
    given, height, width = pictures.shape[1:]
    if (given, channels) == (3, 1):
        pictures = (pictures * pictures.new_tensor(_LUMA).view(3, 1, 1)).sum(1, keepdim=True)
    elif given != channels and (given, channels) != (1, 3):
        raise InputError(f"{source} has {given} channel(s), but the network takes {channels}.")
    if (height, width) != (size, size):
        margins = [
            min(round((size - side * size / max(height, width)) / 2), (size - 1) // 2) for side in (height, width)
        ]
        inner = [size - 2 * margin for margin in margins]
        pictures = F.interpolate(pictures.contiguous(), inner, mode="bilinear", antialias=True)
        pictures = F.pad(pictures, [margins[1], margins[1], margins[0], margins[0]])
    return (pictures.clamp(0, 1) * 65535).round().expand(-1, channels, -1, -1).numpy().astype(np.uint16, order="C")


def to_unit(stored: np.ndarray) -> Tensor:
    """Stored 8-bit or 16-bit integers as floats in [0, 1]."""
    return torch.from_numpy(stored.astype(np.float32) / np.float32(np.iinfo(stored.dtype).max))
