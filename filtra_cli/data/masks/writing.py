"""Writing masks as the training masks were written, and never over anyone else's file."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from filtra_cli import files
from filtra_cli.config.datasets import MaskCoding

SOFTWARE = "filtra"


def is_ours(path: Path) -> bool:
    """Whether we wrote a file, and so may write it again."""
    with contextlib.suppress(Exception):  # whatever cannot be read is not ours
        if path.suffix == ".tif":
            with tifffile.TiffFile(path) as file:
                return file.pages.first.software == SOFTWARE
        with path.open("rb") as png:
            return f"tEXtSoftware\0{SOFTWARE}".encode() in png.read(2048)
    return False


def write_png(path: Path, image: Image.Image) -> None:
    info = PngImagePlugin.PngInfo()
    info.add_text("Software", SOFTWARE)
    with files.replacing(path) as staged:
        image.save(staged, "PNG", pnginfo=info, compress_level=3)


def write_mask(path: Path, classes: np.ndarray, coding: MaskCoding, place: tuple[Any, ...] = ()) -> None:
    """A PNG or, by the path's ending, a TIFF with the tags of that `place`. Colours go into a palette."""
    by_number = (coding.space == "colour" and coding.rule == "exact") or max(coding.values) > 65535
    table = np.arange(len(coding.values)) if by_number else np.array(coding.values)
    values, palette = table.astype(np.uint8 if table.max() < 256 else np.uint16)[classes], None
    if coding.colours and values.dtype == np.uint8:
        palette = np.zeros((256, 3), np.uint8)
        palette[table] = np.array(coding.colours)[:, None] >> [16, 8, 0] & 255
    if path.suffix == ".tif":
        options: dict[str, Any] = {} if palette is None else {"colormap": palette.T.astype(np.uint16) * 257}
        with files.replacing(path) as staged:
            tifffile.imwrite(
                staged, values, compression="zlib", software=SOFTWARE, metadata=None, extratags=place, **options
            )
        return
    image = Image.fromarray(values)
    if palette is not None:
        image.putpalette(palette.tobytes())
    write_png(path, image)
