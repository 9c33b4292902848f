"""Writing masks as the training masks were written, with their images' frames, pixel size and place."""

import gzip
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin
from tqdm import tqdm

from filtra_cli import files
from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.geometry import Geometry, world_file
from filtra_cli.io.images.pillow import MM_PER_INCH
from filtra_cli.io.images.raster import Frame, ImageData
from filtra_cli.io.images.tiff_tags import GDAL_NO_DATA_TAG
from filtra_cli.io.masks.canvas import TILE, Canvas
from filtra_cli.io.masks.values import points

# Each format has a field for the program that wrote it.
SOFTWARE = "filtra"
GEOJSON_SIGNATURE = f'"generator": "{SOFTWARE}"'
_PNG_SIGNATURE = f"tEXtSoftware\0{SOFTWARE}"
_FITS_SIGNATURE = f"ORIGIN  = '{SOFTWARE}"
_NIFTI_DESCRIPTION = f"made by {SOFTWARE}"
_SIGNATURE_BYTES = 2880  # one block of a FITS header; the other signatures come earlier

_CENTIMETRES_PER_UNIT = {"nm": 1e-7, "µm": 1e-4, "um": 1e-4, "micron": 1e-4, "mm": 0.1, "cm": 1, "m": 100}
_BIGTIFF_BYTES = 2**31  # safely below the 4 GB that a classic TIFF can address
_PNG_COMPRESSION = 3  # faster than the default of 6
_PREFERRED_NO_DATA = (255, 127)

ValueMap = Callable[[np.ndarray], np.ndarray]


class OutputLayout(NamedTuple):
    """What a result takes over from its image. `name` is the image's path, and a `large` one is read in windows."""

    name: str = ""
    geometry: Geometry = Geometry()
    frame: Frame | None = None
    large: bool = False

    @staticmethod
    def of(image: ImageData) -> "OutputLayout":
        return OutputLayout(image.name, image.geometry, image.frame, large=image.sample_of is not None)

    @property
    def ending(self) -> str | None:
        """The suffix of the format that can hold all this, or None if a PNG can."""
        if self.large:
            return ".tif"
        if self.geometry.nifti is not None:
            return ".nii.gz"
        if self.geometry.sky:
            return ".fits"
        if self.frame or self.geometry.tags:
            return ".tif"
        if self.geometry.pixel and self.geometry.pixel.unit != "mm":  # a PNG has only whole pixels per metre
            return ".tif"
        return None


def has_our_signature(path: Path) -> bool:
    """Whether a file names filtra as the program that wrote it. That is no leave to replace it: see `files.py`."""
    try:
        if path.suffix == ".tif":
            with tifffile.TiffFile(path) as tiff:
                return tiff.pages.first.software == SOFTWARE
        open_file = gzip.open if path.suffix == ".gz" else open
        with open_file(path, "rb") as file:
            head = file.read(_SIGNATURE_BYTES)
    except Exception:  # whatever cannot be read is not ours
        return False
    signatures = (_PNG_SIGNATURE, _FITS_SIGNATURE, f"{_NIFTI_DESCRIPTION}\0", GEOJSON_SIGNATURE)
    return any(signature.encode() in head for signature in signatures)


def write_png(path: Path, image: Image.Image, *later_frames: Image.Image, **options: Any) -> None:
    """Write a PNG, which is animated if there are later frames. `options` are Pillow's."""
    info = PngImagePlugin.PngInfo()
    info.add_text("Software", SOFTWARE)
    options.update(save_all=bool(later_frames), append_images=later_frames)
    with files.replacing(path) as staged:
        image.save(staged, "PNG", pnginfo=info, compress_level=_PNG_COMPRESSION, **options)


def _write_png_mask(
    path: Path, values: np.ndarray, geometry: Geometry, no_data: float | None, palette: np.ndarray | None
) -> None:
    image = Image.fromarray(values)
    if palette is not None:
        image.putpalette(palette.tobytes())
    options: dict[str, Any] = {}
    if no_data is not None:
        options["transparency"] = int(no_data)
    if geometry.pixel:
        options["dpi"] = (MM_PER_INCH / geometry.pixel.width, MM_PER_INCH / geometry.pixel.height)
    write_png(path, image, **options)


def _tiff_options(geometry: Geometry, no_data: float | None, palette: np.ndarray | None) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` that all our TIFFs share."""
    tags = list(geometry.tags)
    if no_data is not None:
        tags.append((GDAL_NO_DATA_TAG, "s", 0, f"{no_data:.10g}", True))
    options: dict[str, Any] = {"compression": "zlib", "software": SOFTWARE, "extratags": tags, "metadata": None}
    if palette is None:
        options["photometric"] = "minisblack"
    else:
        options["colormap"] = palette.T.astype(np.uint16) * 257  # from 8 bits to 16
    return options


def _imagej_metadata(geometry: Geometry, stack_axes: str) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": f"{stack_axes}CYX"}
    if geometry.pixel:
        metadata["unit"] = geometry.pixel.unit
    metadata.update(geometry.steps)
    # The description must be ASCII.
    return {key: value.replace("µ", "u") if isinstance(value, str) else value for key, value in metadata.items()}


def _write_tiff(
    path: Path, values: np.ndarray, layout: OutputLayout, no_data: float | None, palette: np.ndarray | None
) -> None:
    """Write (frame, band, y, x). A stack or a calibrated image is for ImageJ; a map's bands are samples, for GDAL."""
    geometry = layout.geometry
    options = _tiff_options(geometry, no_data, palette)
    if geometry.pixel:
        options["resolution"] = (1 / geometry.pixel.width, 1 / geometry.pixel.height)
    imagej_can_hold = not geometry.tags and values.dtype != np.uint32
    if imagej_can_hold and (geometry.pixel or layout.frame):
        stack_axes = "Z"
        if layout.frame and layout.frame.axes in ("T", "Z", "TZ"):
            stack_axes = layout.frame.axes
            values = values.reshape(*layout.frame.shape, *values.shape[1:])
        options["imagej"] = True
        options["metadata"] = _imagej_metadata(geometry, stack_axes)
    else:
        options["resolutionunit"] = "NONE"
        if values.shape[1] > 1:
            options["planarconfig"] = "separate"
        else:
            values = values[:, 0]
    tifffile.imwrite(path, values, **options)


def _write_tiled_tiff(
    path: Path, canvas: Canvas, stored: ValueMap, geometry: Geometry, no_data: float | None, palette: np.ndarray | None
) -> None:
    """Write a canvas a tile at a time, so that it is never whole in memory."""
    options = _tiff_options(geometry, no_data, palette)
    shape = canvas.shape
    if canvas.bands > 1:
        shape = (*shape, canvas.bands)
        options["planarconfig"] = "contig"
    if geometry.pixel and geometry.pixel.unit in _CENTIMETRES_PER_UNIT:
        centimetres = _CENTIMETRES_PER_UNIT[geometry.pixel.unit]
        options["resolution"] = (1 / geometry.pixel.width / centimetres, 1 / geometry.pixel.height / centimetres)
        options["resolutionunit"] = "CENTIMETER"
    dtype = stored(np.zeros(1, canvas.dtype)).dtype
    options["bigtiff"] = math.prod(shape) * dtype.itemsize > _BIGTIFF_BYTES
    boxes = tqdm(Box(0, 0, *canvas.shape).cells(TILE), "writing", leave=False, disable=None)
    tiles = (stored(canvas.read(box)).transpose(1, 2, 0) for box in boxes)
    tifffile.imwrite(path, tiles, shape=shape, dtype=dtype, tile=(TILE, TILE), maxworkers=1, **options)


def _write_fits(path: Path, values: np.ndarray, layout: OutputLayout, no_data: float | None) -> None:
    from astropy.io import fits

    hdu = fits.PrimaryHDU(values[:, 0] if layout.frame else values[0, 0])
    hdu.header["ORIGIN"] = SOFTWARE
    if no_data is not None:
        hdu.header["BLANK"] = int(no_data) - hdu.header.get("BZERO", 0)  # BLANK is a stored value
    hdu.header.extend(fits.Header.fromstring(layout.geometry.sky))
    hdu.writeto(path, output_verify="silentfix")


def _start_at_slice(header: Any, slice_number: int) -> None:
    """Move the origin of a NIfTI header's affines to that slice of its volume."""
    shift = np.eye(4)
    shift[2, 3] = slice_number
    sform_code = int(header["sform_code"])
    qform_code = int(header["qform_code"])
    if sform_code or not qform_code:  # with neither code, the volume's default affine is made explicit
        header.set_sform(header.get_best_affine() @ shift, sform_code or "aligned")
    if qform_code:
        header.set_qform(header.get_qform() @ shift, qform_code)


def _write_nifti(path: Path, values: np.ndarray, layout: OutputLayout) -> None:
    import nibabel

    header = layout.geometry.nifti.copy()
    header.set_data_dtype(values.dtype)
    header["descrip"] = _NIFTI_DESCRIPTION
    header["cal_min"] = header["cal_max"] = 0  # the image's display range does not suit a mask
    if layout.frame is None and layout.geometry.nifti_slice:
        _start_at_slice(header, layout.geometry.nifti_slice)
    stack_shape = layout.frame.shape if layout.frame else (1,)
    volume = values.reshape(*stack_shape, *values.shape[2:])
    volume = np.moveaxis(volume, (-1, -2), (0, 1))  # NIfTI's first axes are x and y
    if volume.size == math.prod(header.get_data_shape()):
        volume = volume.reshape(header.get_data_shape())
    nibabel.save(nibabel.Nifti1Image(volume, None, header), path)


def _write_world_file(path: Path, layout: OutputLayout) -> None:
    """If the image is placed by a world file, write one beside `path`, and copy its .prj file."""
    to_map = layout.geometry.to_map
    if not layout.geometry.world or to_map is None:
        return
    first_pixel_centre = to_map @ (0.5, 0.5, 1)
    numbers = [*to_map[:, 0], *to_map[:, 1], *first_pixel_centre]
    files.write_text(world_file(path), "".join(f"{number:.15g}\n" for number in numbers))
    image_projection = Path(layout.name).with_suffix(".prj")
    if image_projection.is_file():
        files.write_bytes(path.with_suffix(".prj"), image_projection.read_bytes())


def write_raster(
    path: Path,
    frames: Sequence[Canvas],
    layout: OutputLayout,
    no_data: float | None = None,
    palette: np.ndarray | None = None,
    stored: ValueMap = np.asarray,
) -> None:
    """Write frames in the format of the path's suffix. `stored` maps a canvas's values to those in the file."""

    def all_values() -> np.ndarray:
        return stored(np.stack([frame.window() for frame in frames]))

    if path.suffix == ".png" and not frames[0].on_disk:
        _write_png_mask(path, all_values()[0, 0], layout.geometry, no_data, palette)
    else:
        with files.replacing(path) as staged:
            if frames[0].on_disk:
                _write_tiled_tiff(staged, frames[0], stored, layout.geometry, no_data, palette)
            elif path.suffix == ".tif":
                _write_tiff(staged, all_values(), layout, no_data, palette)
            elif path.suffix == ".fits":
                _write_fits(staged, all_values(), layout, no_data)
            else:
                _write_nifti(staged, all_values(), layout)
    _write_world_file(path, layout)


def mask_values(coding: MaskCoding) -> tuple[np.ndarray, np.ndarray | None]:
    """The value to write for each class number, with the no-data value at `IGNORED`; and a (256, 3) palette if any."""
    is_colour_mask = coding.space == "colour" and coding.rule in ("exact", "nearest")
    if is_colour_mask or max(coding.values) > np.iinfo(np.uint16).max:
        values = list(range(len(coding.values)))
        ignored_in_training = []
    else:
        values = list(coding.values)
        ignored_in_training = [value for value in coding.ignored if 0 <= value <= 255]
    no_data_candidates = [*ignored_in_training, *_PREFERRED_NO_DATA, *range(256)]
    no_data = next(value for value in no_data_candidates if value not in values)

    table = np.full(IGNORED + 1, no_data, np.uint8 if max(values) <= 255 else np.uint16)
    table[: len(values)] = values
    if not coding.colours or table.dtype != np.uint8:
        return table, None
    palette = np.zeros((256, 3), np.uint8)
    palette[values] = points(np.array(coding.colours), "colour")
    return table, palette


def write_mask(
    path: Path, classes: Sequence[Canvas], coding: MaskCoding, layout: OutputLayout, gaps: bool
) -> int | None:
    """Write frames of class numbers. If `gaps` says that pixels are missing, return the no-data value that they got."""
    table, palette = mask_values(coding)
    no_data = int(table[IGNORED]) if gaps else None
    write_raster(path, classes, layout, no_data, palette, stored=lambda numbers: table[numbers])
    return no_data
