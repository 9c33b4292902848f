"""DICOM, in its rescaled units, such as Hounsfield's. MONOCHROME1 is inverted; display windows are not applied."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions, Unreadable

_PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_DEFER_BYTES = 2**16  # larger elements, such as the pixels, are read only when they are used

# The transfer syntaxes that pydicom decodes only with plug-ins, by the last number of their UID.
_SYNTAX_PREFIX = "1.2.840.10008.1.2.4."
_LOSSY_JPEG = ("50", "51")
_JPEG_2000 = ("90", "91")
_CODECS = {
    **dict.fromkeys((*_LOSSY_JPEG, "57", "70"), "jpeg8"),
    **dict.fromkeys(("80", "81"), "jpegls"),
    **dict.fromkeys((*_JPEG_2000, "201", "202", "203"), "jpeg2k"),
    **dict.fromkeys(("110", "111", "112"), "jpegxl"),
}


def _decode_with_imagecodecs(dataset: Any, codec: str, encoded: bytes) -> np.ndarray:
    import imagecodecs
    from pydicom.pixels import convert_color_space

    is_colour = dataset.get("SamplesPerPixel", 1) == 3
    options = {}
    if is_colour and codec == "jpeg8":  # no conversion: the header, not the JPEG stream, names the colour space
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    values = getattr(imagecodecs, f"{codec}_decode")(encoded, **options)
    if is_colour and values.shape[-1] != 3:
        values = np.moveaxis(values, 0, -1)
    if dataset.PhotometricInterpretation in ("YBR_FULL", "YBR_FULL_422") and codec != "jpegxl":
        return convert_color_space(values, "YBR_FULL", "RGB")
    if dataset.PixelRepresentation:  # signed: extend the sign over the unused high bits
        unused_bits = 8 * values.itemsize - dataset.BitsStored
        return (values << unused_bits).view(f"i{values.itemsize}") >> unused_bits
    return values


def _pillow_decodes(dataset: Any, syntax: str) -> bool:
    """Whether pydicom's Pillow plug-in decodes this file with all its bits."""
    if syntax in _LOSSY_JPEG:
        return dataset.BitsStored == 8
    if syntax in _JPEG_2000:
        return dataset.BitsStored <= 8 or dataset.get("SamplesPerPixel", 1) == 1
    return False


def _frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _stored_values(dataset: Any, frame: int) -> np.ndarray:
    from pydicom.encaps import get_frame
    from pydicom.pixels import pixel_array

    syntax = dataset.file_meta.TransferSyntaxUID.removeprefix(_SYNTAX_PREFIX)
    if syntax not in _CODECS or _pillow_decodes(dataset, syntax):
        return pixel_array(dataset, index=frame)
    encoded = get_frame(dataset.PixelData, frame, number_of_frames=_frame_count(dataset))
    return _decode_with_imagecodecs(dataset, _CODECS[syntax], encoded)


def _functional_group(dataset: Any, sequence: str, item: int, group: str) -> Any:
    """One group of attributes of an enhanced multi-frame file, or None if it has no such group."""
    items = dataset.get(sequence)
    if not items or not items[item].get(group):
        return None
    return items[item].get(group)[0]


def _pixel_size(dataset: Any) -> PixelSize | None:
    measures = _functional_group(dataset, "SharedFunctionalGroupsSequence", 0, "PixelMeasuresSequence") or dataset
    spacing = np.ravel(measures.get("PixelSpacing") or dataset.get("ImagerPixelSpacing") or [])
    if len(spacing) != 2 or not all(spacing):
        return None
    return PixelSize(width=float(spacing[1]), height=float(spacing[0]), unit="mm")


def _rescale(stored: np.ndarray, dataset: Any, frame: int) -> np.ndarray:
    """Apply the modality LUT, or the slope and intercept, wherever the file keeps them."""
    from pydicom.pixels import apply_modality_lut

    group = "PixelValueTransformationSequence"
    per_frame = _functional_group(dataset, "PerFrameFunctionalGroupsSequence", frame, group)
    shared = _functional_group(dataset, "SharedFunctionalGroupsSequence", 0, group)
    transformation = per_frame or shared or dataset
    if transformation.get("ModalityLUTSequence"):
        return apply_modality_lut(stored, transformation)
    slope = float(transformation.get("RescaleSlope") or 1)
    intercept = float(transformation.get("RescaleIntercept") or 0)
    if slope == 1 and intercept == 0:
        return stored
    return stored * np.float64(slope) + intercept


def _invert(values: np.ndarray, stored_type: np.dtype, dataset: Any, frame: int) -> np.ndarray:
    """Reflect rescaled values within the range that the stored bits can reach, so that the lowest is black."""
    levels = 2**dataset.BitsStored
    lowest_stored = -levels // 2 if dataset.PixelRepresentation else 0
    stored_range = np.array([lowest_stored, lowest_stored + levels - 1], stored_type)
    first, last = _rescale(stored_range, dataset, frame).tolist()
    return (first + last) - values


def _read_frame(dataset: Any, frame: int, choice: ReadOptions) -> np.ndarray:
    """One frame, shaped (y, x, band), with NaN for padding."""
    from pydicom.pixels import apply_color_lut

    stored = _stored_values(dataset, frame)
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        return apply_color_lut(stored, dataset)[..., :3]
    values = _rescale(stored, dataset, frame)
    if dataset.get("PhotometricInterpretation") == "MONOCHROME1" and not choice.keep_monochrome1:
        values = _invert(values, stored.dtype, dataset, frame)
    padding = dataset.get("PixelPaddingValue")
    if isinstance(padding, int):
        padding_range = np.array([padding, dataset.get("PixelPaddingRangeLimit", padding)]).astype(stored.dtype)
        is_padding = (stored >= padding_range.min()) & (stored <= padding_range.max())
        values = np.where(is_padding, np.nan, values)
    return np.atleast_3d(values)


@contextmanager
def open_dicom(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import pydicom

    dataset = pydicom.dcmread(path, defer_size=_DEFER_BYTES, force=True)
    if "Rows" not in dataset or not any(name in dataset for name in _PIXEL_ELEMENTS):
        raise Unreadable("is corrupt, or a DICOM file without an image. Move it elsewhere")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    frames = _frame_count(dataset)
    bands = int(dataset.get("SamplesPerPixel", 1))
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        bands = 3

    def decode(index: Index) -> np.ndarray:
        if isinstance(index[0], int):
            return _read_frame(dataset, index[0], choice)
        return np.stack([_read_frame(dataset, frame, choice) for frame in range(frames)])

    shape = (frames, int(dataset.Rows), int(dataset.Columns), bands)
    patient = str(dataset.get("PatientID") or "").strip()
    yield Raster("PYXC", shape, decode, geometry=Geometry(_pixel_size(dataset)), patient=patient or None)


FORMAT = ImageFormat(
    "dicom",
    open_dicom,
    signature=rb".{128}DICM",
    suffixes=(".dcm",),
    unsigned_suffixes=(".dcm", ".dicom"),
    extra="dicom",
)
