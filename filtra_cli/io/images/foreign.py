"""Formats that we do not read, and how to convert each."""

import re
from pathlib import Path

_BIO_FORMATS = "Bio-Formats converts it: bfconvert FILE out.ome.tif"
_GDAL = "GDAL converts it: gdal_translate FILE out.tif"
# Each one's name, first bytes, endings and remedy.
_FOREIGN = [
    ("Zeiss CZI", rb"ZISRAWFILE", "czi", _BIO_FORMATS),
    ("Nikon ND2", rb"\xda\xce\xbe\x0a", "nd2", _BIO_FORMATS),
    ("Leica LIF", rb"\x70\0\0\0....\x2a", "lif", _BIO_FORMATS),
    ("Olympus", rb"OLYMPUSRAWFORMAT", "oir oib oif vsi", _BIO_FORMATS),
    ("microscope", None, "mrxs zvi dm3 dm4 mrc dv ics", _BIO_FORMATS),
    ("NRRD, MetaImage or Analyze", rb"NRRD000", "nrrd nhdr mha mhd mgz", "3D Slicer or ITK-SNAP saves it as NIfTI"),
    ("GDAL virtual raster", rb"\s*<VRTDataset", "vrt", _GDAL),
    ("netCDF, HDF4 or GRIB", rb"CDF[\x01\x02\x05]|\x0e\x03\x13\x01|GRIB", "nc hdf grb grib grib2", _GDAL),
    ("map raster", rb"EHFA_HEADER|NITF0", "img ecw sid ntf bil bsq bip asc", _GDAL),
    ("HEIC", rb"....ftyphei[cx]", "heic heif", "libheif converts it: heif-convert FILE out.png"),
    ("camera raw", None, "cr2 cr3 raf orf rw2", "darktable or RawTherapee saves it as TIFF"),
    ("video", rb"RIFF....AVI |\x1a\x45\xdf\xa3", "mp4 mov avi mkv", "FFmpeg saves its frames: ffmpeg -i FILE %05d.png"),
    ("MATLAB", rb"MATLAB 5", "mat", "save each array as TIFF, or load it with scipy.io.loadmat and save it as .npy"),
    (
        "PDF, SVG, EXR or Photoshop",
        rb"%PDF|8BPS|\x76\x2f\x31\x01",
        "pdf svg exr psd",
        "ImageMagick converts it: magick FILE out.tif",
    ),
]


def foreign(path: Path, head: bytes) -> str | None:
    """What such a file is, and what to do about it."""
    for name, start, endings, remedy in _FOREIGN:
        if (start and re.match(start, head, re.S)) or path.suffix[1:].lower() in endings.split():
            return f"a {name} file, which filtra does not read. {remedy}"
    return None
