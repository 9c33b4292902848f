"""DICOM, in its rescaled units, such as Hounsfield's. Windows and inversion are for display, and are not applied."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Index, Raster, Unreadable

# What pydicom decodes only with further plug-ins, by the last number of the transfer syntax.
_SYNTAX = "1.2.840.10008.1.2.4."
_CODECS = {
    **dict.fromkeys(("50", "51", "57", "70"), "jpeg8"),
    **dict.fromkeys(("80", "81"), "jpegls"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k"),
    **dict.fromkeys(("110", "111", "112"), "jpegxl"),
}


def _by_imagecodecs(data: Any, codec: str, frame: bytes) -> np.ndarray:
    coloured = data.get("SamplesPerPixel", 1) == 3
    as_stored = {"colorspace": "RGB", "outcolorspace": "RGB"} if coloured and codec == "jpeg8" else {}
    values = getattr(imagecodecs, f"{codec}_decode")(frame, **as_stored)
    if coloured and values.shape[-1] != 3:
        values = np.moveaxis(values, 0, -1)
    if data.PhotometricInterpretation in ("YBR_FULL", "YBR_FULL_422") and codec != "jpegxl":
        return pixels.convert_color_space(values, "YBR_FULL", "RGB")
    if data.PixelRepresentation:  # signed, in as many bits as are stored
        spare = 8 * values.itemsize - data.BitsStored
        return (values << spare).view(f"i{values.itemsize}") >> spare
    return values


def _stored(data: Any, number: int, frames: int) -> np.ndarray:
    syntax = data.file_meta.TransferSyntaxUID.removeprefix(_SYNTAX)
    by_pillow = syntax in ("90", "91") or (syntax in ("50", "51") and data.BitsStored == 8)
    if syntax not in _CODECS or (by_pillow and (data.BitsStored <= 8 or data.get("SamplesPerPixel", 1) == 1)):
        return pixels.pixel_array(data, index=number)
    return _by_imagecodecs(data, _CODECS[syntax], encaps.get_frame(data.PixelData, number, number_of_frames=frames))


def _pixel_size(data: Any) -> tuple[float, float, str] | None:
    shared = (data.get("SharedFunctionalGroupsSequence") or [{}])[0].get("PixelMeasuresSequence") or [data]
    spacing = np.ravel(shared[0].get("PixelSpacing") or data.get("ImagerPixelSpacing") or [])
    return (float(spacing[1]), float(spacing[0]), "mm") if len(spacing) == 2 and all(spacing) else None


def _rescaling(data: Any, number: int) -> Any:
    """An enhanced file keeps its slope and intercept with the frame, or with what its frames share."""
    for name, item in (("PerFrameFunctionalGroupsSequence", number), ("SharedFunctionalGroupsSequence", 0)):
        if (groups := data.get(name)) and (found := groups[item].get("PixelValueTransformationSequence")):
            return found[0]
    return data


def _frame(data: Any, number: int, frames: int) -> np.ndarray:
    stored = _stored(data, number, frames)
    if data.get("PhotometricInterpretation") == "PALETTE COLOR":
        return pixels.apply_color_lut(stored, data)[..., :3]
    rescaling = _rescaling(data, number)
    slope, intercept = float(rescaling.get("RescaleSlope") or 1), float(rescaling.get("RescaleIntercept") or 0)
    if rescaling.get("ModalityLUTSequence"):
        values = pixels.apply_modality_lut(stored, rescaling)
    else:
        values = stored if (slope, intercept) == (1, 0) else stored * np.float64(slope) + intercept
    if isinstance(padding := data.get("PixelPaddingValue"), int):
        ends = np.array([padding, data.get("PixelPaddingRangeLimit", padding)]).astype(stored.dtype)
        values = np.where((stored >= ends.min()) & (stored <= ends.max()), np.nan, values)
    return np.atleast_3d(values)


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    data = pydicom.dcmread(path, defer_size=2**16, force=True)
    if "Rows" not in data or not any(name in data for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise Unreadable("is corrupt, or a DICOM file without an image. Move it elsewhere")
    if "TransferSyntaxUID" not in data.file_meta:
        data.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    frames = int(data.get("NumberOfFrames") or 1)
    bands = 3 if data.get("PhotometricInterpretation") == "PALETTE COLOR" else int(data.get("SamplesPerPixel", 1))

    def decode(index: Index) -> np.ndarray:
        if isinstance(index[0], int):
            return _frame(data, index[0], frames)
        return np.stack([_frame(data, number, frames) for number in range(frames)])

    shape = (frames, int(data.Rows), int(data.Columns), bands)
    patient = str(data.get("PatientID") or "").strip() or None
    yield Raster("PYXC", shape, decode, geometry=Geometry(_pixel_size(data)), patient=patient)
