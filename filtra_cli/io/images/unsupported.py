"""Formats that we recognise but do not read, and how to convert each."""

import re
from pathlib import Path
from typing import NamedTuple


class _Unsupported(NamedTuple):
    name: str
    signature: bytes | None  # a regular expression for the first bytes
    suffixes: str  # separated by spaces
    advice: str


_BIO_FORMATS = "Bio-Formats converts it: bfconvert FILE out.ome.tif"
_GDAL = "GDAL converts it: gdal_translate FILE out.tif"
_SLICER = "3D Slicer or ITK-SNAP saves it as NIfTI"
_FFMPEG = "FFmpeg saves its frames: ffmpeg -i FILE %05d.png"
_LOADMAT = "save each array as TIFF, or load it with scipy.io.loadmat and save it as .npy"
_MAGICK = "ImageMagick converts it: magick FILE out.tif"
_FORMATS = (
    _Unsupported("Zeiss CZI", rb"ZISRAWFILE", "czi", _BIO_FORMATS),
    _Unsupported("Nikon ND2", rb"\xda\xce\xbe\x0a", "nd2", _BIO_FORMATS),
    _Unsupported("Leica LIF", rb"\x70\0\0\0....\x2a", "lif", _BIO_FORMATS),
    _Unsupported("Olympus", rb"OLYMPUSRAWFORMAT", "oir oib oif vsi", _BIO_FORMATS),
    _Unsupported("microscope", None, "mrxs zvi dm3 dm4 mrc dv ics", _BIO_FORMATS),
    _Unsupported("NRRD, MetaImage or Analyze", rb"NRRD000", "nrrd nhdr mha mhd mgz", _SLICER),
    _Unsupported("GDAL virtual raster", rb"\s*<VRTDataset", "vrt", _GDAL),
    _Unsupported("netCDF, HDF4 or GRIB", rb"CDF[\x01\x02\x05]|\x0e\x03\x13\x01|GRIB", "nc hdf grb grib grib2", _GDAL),
    _Unsupported("map raster", rb"EHFA_HEADER|NITF0", "img ecw sid ntf bil bsq bip asc", _GDAL),
    _Unsupported("HEIC", rb"....ftyphei[cx]", "heic heif", "libheif converts it: heif-convert FILE out.png"),
    _Unsupported("camera raw", None, "cr2 cr3 raf orf rw2", "darktable or RawTherapee saves it as TIFF"),
    _Unsupported("video", rb"RIFF....AVI |\x1a\x45\xdf\xa3", "mp4 mov avi mkv", _FFMPEG),
    _Unsupported("MATLAB", rb"MATLAB 5", "mat", _LOADMAT),
    _Unsupported("PDF, SVG, EXR or Photoshop", rb"%PDF|8BPS|\x76\x2f\x31\x01", "pdf svg exr psd", _MAGICK),
)


def conversion_advice(path: Path, head: bytes) -> str | None:
    """The rest of a sentence "PATH is ...", for a file that starts with `head`. None for an unknown format."""
    suffix = path.suffix.removeprefix(".").lower()
    for name, signature, suffixes, advice in _FORMATS:
        has_signature = signature is not None and re.match(signature, head, re.DOTALL)
        if has_signature or suffix in suffixes.split():
            return f"a {name} file, which filtra does not read. {advice}"
    return None
