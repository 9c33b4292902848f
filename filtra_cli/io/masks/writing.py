"""Writing masks as the training masks were written, with their images' frames, pixel size and place."""

import contextlib
import gzip
import math
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin
from tqdm import tqdm

from filtra_cli import files
from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.geometry import Geometry, world_file
from filtra_cli.io.images.raster import Box, Frame
from filtra_cli.io.masks.canvas import TILE, Canvas

SOFTWARE = "filtra"
GENERATOR = f'"generator": "{SOFTWARE}"'
_CENTIMETRES = {"nm": 1e-7, "µm": 1e-4, "um": 1e-4, "micron": 1e-4, "mm": 0.1, "cm": 1, "m": 100}
_NO_DATA = 42113


Storing = Callable[[np.ndarray], np.ndarray]


class Layout(NamedTuple):
    """What a result takes over from its image, which is called `name`."""

    name: str = ""
    geometry: Geometry = Geometry()
    frame: Frame | None = None
    large: bool = False

    @staticmethod
    def of(image: ImageData) -> "Layout":
        return Layout(image.name, image.geometry, image.frame, image.sample_of is not None)

    @property
    def ending(self) -> str | None:
        """The format that it needs, if a PNG will not do."""
        if self.large:
            return ".tif"
        if self.geometry.nifti is not None:
            return ".nii.gz"
        exact = self.geometry.pixel is None or self.geometry.pixel[2] == "mm"  # a PNG counts whole pixels in a metre
        return ".fits" if self.geometry.sky else ".tif" if self.frame or self.geometry.tags or not exact else None


def is_ours(path: Path) -> bool:
    """Whether we wrote a file, and so may write it again."""
    with contextlib.suppress(Exception):  # whatever cannot be read is not ours
        if path.suffix == ".tif":
            with tifffile.TiffFile(path) as file:
                return file.pages.first.software == SOFTWARE
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as stream:
            head = stream.read(2880)
        signs = f"tEXtSoftware\0{SOFTWARE}", f"ORIGIN  = '{SOFTWARE}", f"made by {SOFTWARE}\0", GENERATOR
        return any(sign.encode() in head for sign in signs)
    return False


def write_png(path: Path, image: Image.Image, *later: Image.Image, **options: Any) -> None:
    info = PngImagePlugin.PngInfo()
    info.add_text("Software", SOFTWARE)
    with files.replacing(path) as staged:
        image.save(staged, "PNG", pnginfo=info, compress_level=3, save_all=bool(later), append_images=later, **options)


def _tiff_options(geometry: Geometry, no_data: float | None, palette: np.ndarray | None) -> dict[str, Any]:
    tags = [*geometry.tags, *([] if no_data is None else [(_NO_DATA, "s", 0, f"{no_data:.10g}", True)])]
    colours = {} if palette is None else {"colormap": palette.T.astype(np.uint16) * 257, "photometric": None}
    return {"compression": "zlib", "software": SOFTWARE, "extratags": tags, **colours}


def _write_tiff(
    path: Path, values: np.ndarray, layout: Layout, no_data: float | None, palette: np.ndarray | None
) -> None:
    """A map's bands are samples, as GDAL reads them. Any other stack or calibrated image is ImageJ's."""
    geometry, frame = layout.geometry, layout.frame
    options: dict[str, Any] = {"metadata": None, "photometric": "minisblack"}
    if geometry.pixel:
        options["resolution"] = 1 / geometry.pixel[0], 1 / geometry.pixel[1]
    if (geometry.pixel or frame) and not geometry.tags and values.dtype != np.uint32:
        axes, shape = (frame.axes, frame.shape) if frame and frame.axes in ("T", "Z", "TZ") else ("Z", (len(values),))
        unit = {"unit": geometry.pixel[2].replace("µ", "u")} if geometry.pixel else {}
        steps = {key: value.replace("µ", "u") if isinstance(value, str) else value for key, value in geometry.steps}
        options |= {"imagej": True, "metadata": {"axes": f"{axes}CYX", **unit, **steps}}
        values = values.reshape(*shape, *values.shape[1:])
    else:
        options["planarconfig"] = "separate" if values.shape[1] > 1 else None
        options["resolutionunit"] = "NONE"
        values = values[:, 0] if values.shape[1] == 1 else values
    tifffile.imwrite(path, values, **options | _tiff_options(geometry, no_data, palette))


def _write_tiles(
    path: Path, canvas: Canvas, stored: Storing, layout: Layout, no_data: float | None, palette: np.ndarray | None
) -> None:
    boxes, pixel = Box(0, 0, *canvas.shape).cells(TILE), layout.geometry.pixel
    tiles = (stored(canvas.read(box)).transpose(1, 2, 0) for box in tqdm(boxes, "writing", leave=False, disable=None))
    shape, dtype = (*canvas.shape, canvas.bands), stored(np.zeros(1, canvas.dtype)).dtype
    options: dict[str, Any] = {"metadata": None, "photometric": "minisblack", "maxworkers": 1, "tile": (TILE, TILE)}
    options |= {"planarconfig": "contig"} if canvas.bands > 1 else {}
    if pixel and (unit := _CENTIMETRES.get(pixel[2])):
        options |= {"resolution": (1 / pixel[0] / unit, 1 / pixel[1] / unit), "resolutionunit": "CENTIMETER"}
    options |= {"bigtiff": math.prod(shape) * dtype.itemsize > 2**31} | _tiff_options(layout.geometry, no_data, palette)
    tifffile.imwrite(path, tiles, shape=shape[: 2 + (canvas.bands > 1)], dtype=dtype, **options)


def _write_fits(path: Path, values: np.ndarray, layout: Layout, no_data: float | None) -> None:
    from astropy.io import fits

    unit = fits.PrimaryHDU(values[:, 0] if layout.frame else values[0, 0])
    unit.header["ORIGIN"] = SOFTWARE
    if no_data is not None:
        unit.header["BLANK"] = int(no_data) - unit.header.get("BZERO", 0)
    unit.header.extend(fits.Header.fromstring(layout.geometry.sky))
    unit.writeto(path, output_verify="silentfix")


def _write_nifti(path: Path, values: np.ndarray, layout: Layout) -> None:
    import nibabel

    header = layout.geometry.nifti.copy()
    volume = values.reshape(*(layout.frame.shape if layout.frame else (1,)), *values.shape[2:])
    volume = np.moveaxis(volume, (-1, -2), (0, 1))
    header.set_data_dtype(values.dtype)
    header["descrip"], header["cal_min"], header["cal_max"] = f"made by {SOFTWARE}", 0, 0
    same = volume.size == np.prod(header.get_data_shape())
    nibabel.save(nibabel.Nifti1Image(volume.reshape(header.get_data_shape()) if same else volume, None, header), path)


def write_raster(
    path: Path,
    frames: Sequence[Canvas],
    layout: Layout,
    no_data: float | None = None,
    palette: np.ndarray | None = None,
    stored: Storing = np.asarray,
) -> None:
    """In the format of the path's ending. `stored` gives the numbers to write for those of the canvas."""
    if frames[0].on_disk:
        with files.replacing(path) as staged:
            _write_tiles(staged, frames[0], stored, layout, no_data, palette)
        return _write_world(path, layout)
    geometry, values = layout.geometry, stored(np.stack([frame.window() for frame in frames]))
    if path.suffix == ".png":
        image, options = Image.fromarray(values[0, 0]), {} if no_data is None else {"transparency": int(no_data)}
        if palette is not None:
            image.putpalette(palette.tobytes())
        dpi = {"dpi": tuple(25.4 / side for side in geometry.pixel[:2])} if geometry.pixel else {}
        write_png(path, image, **options, **dpi)
    else:
        with files.replacing(path) as staged:
            if path.suffix == ".tif":
                _write_tiff(staged, values, layout, no_data, palette)
            elif path.suffix == ".fits":
                _write_fits(staged, values, layout, no_data)
            else:
                _write_nifti(staged, values, layout)
    _write_world(path, layout)


def _write_world(path: Path, layout: Layout) -> None:
    if layout.geometry.world and (placed := layout.geometry.to_map) is not None:
        numbers = np.column_stack([placed[:, :2], placed @ (0.5, 0.5, 1)]).T.ravel().tolist()
        files.write_text(world_file(path), "".join(f"{number:.15g}\n" for number in numbers))
        if (projection := Path(layout.name).with_suffix(".prj")).is_file() and not path.with_suffix(".prj").exists():
            shutil.copyfile(projection, path.with_suffix(".prj"))


def mask_values(coding: MaskCoding) -> tuple[np.ndarray, np.ndarray | None]:
    """The value to write for each class number, with the no-data value for `IGNORED`; and any palette."""
    by_number = (coding.space == "colour" and coding.rule in ("exact", "nearest")) or max(coding.values) > 65535
    values = list(range(len(coding.values)) if by_number else coding.values)
    usual = [*(value for value in coding.ignored if 0 <= value <= 255 and not by_number), 255, 127, *range(256)]
    no_data = next(value for value in usual if value not in values)
    table, palette = np.full(IGNORED + 1, no_data, np.uint8 if max(values) < 256 else np.uint16), None
    table[: len(values)] = values
    if coding.colours and table.dtype == np.uint8:
        palette = np.zeros((256, 3), np.uint8)
        palette[values] = np.array(coding.colours)[:, None] >> [16, 8, 0] & 255
    return table, palette


def write_mask(path: Path, classes: Sequence[Canvas], coding: MaskCoding, layout: Layout, gaps: bool) -> int | None:
    """It returns the no-data value, if there are `gaps` that have it."""
    table, palette = mask_values(coding)
    no_data = int(table[IGNORED]) if gaps else None
    write_raster(path, classes, layout, no_data, palette, table.__getitem__)
    return no_data
