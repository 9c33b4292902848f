"""The same numbers, in every container."""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from helpers import write_dicom
from PIL import Image, ImageOps

from filtra_cli import limits
from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions, read

pytestmark = pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")


def numbers(bands, dtype, height=9, width=12):
    rng = np.random.default_rng(0)
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return (rng.normal(size=(bands, height, width)) * 1e3).astype(dtype)
    return rng.integers(np.iinfo(dtype).min + 1, np.iinfo(dtype).max, (bands, height, width), dtype)


def bands_last(values):
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def read_file(name, **choice):
    return read(Path(name), ReadOptions(**choice))


def assert_reads(name, expected, **choice):
    values = read_file(name, **choice).values
    assert values.shape == expected.shape
    assert np.array_equal(values, expected)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "contig"},
        {"planarconfig": "separate", "compression": "lzw", "byteorder": ">"},
        {"planarconfig": "contig", "compression": "zstd", "predictor": True, "tile": (16, 16), "bigtiff": True},
        {"planarconfig": "separate", "compression": "packbits", "rowsperstrip": 2, "metadata": None},
    ],
    ids=["plain", "lzw", "zstd", "packbits"],
)
def test_tiff_of_any_type_and_layout(dtype, options):
    values = numbers(5, dtype)
    stored = bands_last(values) if options["planarconfig"] == "contig" else values
    tifffile.imwrite("x", stored, photometric="minisblack", **options)
    assert_reads("x", values)


SAVERS = {
    "rgb.tif": lambda path, x: tifffile.imwrite(path, bands_last(x), photometric="rgb"),
    "planar.tif": lambda path, x: tifffile.imwrite(path, x, photometric="rgb", planarconfig="separate"),
    "bare.tif": lambda path, x: tifffile.imwrite(path, x, photometric="minisblack"),
    "bare-last.tif": lambda path, x: tifffile.imwrite(path, bands_last(x), photometric="minisblack"),
    "imagej.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True, metadata={"axes": "CYX"}),
    "x.ome.tif": lambda path, x: tifffile.imwrite(path, x, photometric="minisblack", metadata={"axes": "CYX"}),
    "x.png": lambda path, x: Path(path).write_bytes(imagecodecs.png_encode(bands_last(x))),
    "x.jp2": lambda path, x: Path(path).write_bytes(imagecodecs.jpeg2k_encode(bands_last(x), reversible=True)),
    "x.ppm": lambda path, x: Path(path).write_bytes(
        b"P6\n# note\n12 9\n65535\n" + bands_last(x).astype(">u2").tobytes()
    ),
    "first.npy": np.save,
    "last.npy": lambda path, x: np.save(path, np.asfortranarray(bands_last(x).astype(">f8"))),
    "x.fits": lambda path, x: fits.writeto(path, x),
    "x.fits.gz": lambda path, x: fits.writeto(path, x),
    "x.fits.fz": lambda path, x: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(x)]).writeto(path),
    "extension.fit": lambda path, x: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(x.astype("f4"))]).writeto(path),
    "x.dcm": lambda path, x: write_dicom(path, bands_last(x), "RGB"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_sixteen_bit_colour_in_every_format(name):
    values = numbers(3, "u2")
    SAVERS[name](name, values)
    assert_reads(name, values)
    assert_reads(name, values[[2, 0]], bands=(3, 1))


def test_a_fourth_band_is_alpha_only_if_the_file_says_so():
    values = numbers(4, "u1")
    tifffile.imwrite("nir.tif", bands_last(values), photometric="rgb", extrasamples=["unspecified"])
    assert_reads("nir.tif", values)
    values[3, 3:] = 255
    tifffile.imwrite("alpha.tif", bands_last(values), photometric="rgb", extrasamples=["unassalpha"])
    opacity = values[3] / 255
    assert_reads("alpha.tif", np.rint(values[:3] * opacity + 255 * (1 - opacity)))
    assert "--bands" in read_file("alpha.tif").file_warnings[0]
    assert_reads("alpha.tif", values, bands=(1, 2, 3, 4))
    grey = numbers(2, "u2")
    grey[1] = 65535
    Path("grey.png").write_bytes(imagecodecs.png_encode(bands_last(grey)))
    assert_reads("grey.png", grey[:1])


def test_colour_tables():
    values = numbers(1, "u1")
    table = np.random.default_rng(1).integers(0, 256, (3, 256)).astype(np.uint16)
    tifffile.imwrite("map.tif", values[0], colormap=table * 257)
    assert_reads("map.tif", table[:, values[0]])
    tifffile.imwrite("microscope.tif", values[0], colormap=table * 257, imagej=True)
    assert_reads("microscope.tif", values)
    tifffile.imwrite("fax.tif", values[0] > 99, photometric="miniswhite")
    assert_reads("fax.tif", (values <= 99) * 255)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("ending", ["png", "tif", "webp"])
def test_every_exif_orientation(orientation, ending):
    exif = Image.Exif()
    exif[0x0112] = orientation
    for name in (f"x.{ending}", "reference.png"):
        Image.fromarray(bands_last(numbers(3, "u1"))).save(name, exif=exif, lossless=True)
    assert_reads(f"x.{ending}", np.moveaxis(np.array(ImageOps.exif_transpose(Image.open("reference.png"))), -1, 0))


def pages(path, stack):
    with tifffile.TiffWriter(path) as file:
        for plane in stack[:, 0]:
            file.write(plane)


@pytest.mark.parametrize(
    ("bands", "name", "save"),
    [
        (2, "x.tif", lambda path, x: tifffile.imwrite(path, x, imagej=True, metadata={"axes": "ZCYX"})),
        (2, "x.ome.tif", lambda path, x: tifffile.imwrite(path, x.swapaxes(0, 1), metadata={"axes": "CTYX"})),
        (1, "x.tif", lambda path, x: tifffile.imwrite(path, x[:, 0], metadata=None)),
        (1, "x.tif", pages),
        (2, "x.npy", np.save),
        (1, "x.dcm", lambda path, x: write_dicom(path, x[:, 0])),
        (1, "x.fits", lambda path, x: fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, x[:, 0])]).writeto(path)),
    ],
)
def test_a_stack_needs_a_choice_of_plane(bands, name, save):
    stack = numbers(5 * bands, "u2").reshape(5, bands, 9, 12)
    save(name, stack)
    with pytest.raises(InputError, match=r"is a stack of 5 planes\. Choose with --plane"):
        read_file(name)
    assert_reads(name, stack[0], first_plane_of_stack=True)
    chosen = {"4": stack[3], "middle": stack[2], "max": stack.max(0), "mean": stack.mean(0)}
    for plane, expected in (chosen | {"all": stack.reshape(-1, 9, 12)}).items():
        assert_reads(name, expected, plane=plane)
    with pytest.raises(InputError, match="has 5 planes"):
        read_file(name, plane="6")


def test_an_unnamed_third_axis_is_bands_unless_a_plane_is_asked_for():
    np.save("x.npy", values := numbers(7, "f4"))
    assert "--plane" in read_file("x.npy").file_warnings[0]
    assert_reads("x.npy", values[1:2], plane="2")


def test_fits_in_physical_units_with_its_blank():
    stored = numbers(1, "i2")[0]
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=0.25, BZERO=1e9, BLANK=int(stored[2, 3]))
    unit.writeto("x.fits")
    assert np.array_equal(
        read_file("x.fits").values[0], np.where(stored == stored[2, 3], np.nan, stored / 4 + 1e9), True
    )


@pytest.mark.parametrize("syntax", ["ExplicitVRLittleEndian", "RLELossless", "JPEGLosslessSV1", "JPEGLSLossless"])
def test_dicom_in_rescaled_units_whatever_its_name(syntax):
    stored = numbers(1, "i2")[0] // 16
    data = write_dicom("IM1", stored, RescaleSlope=2, RescaleIntercept=-1024)
    data.add_new("PixelPaddingValue", "SS", int(stored[0, 0]))
    if syntax.startswith("RLE"):
        data.compress(pydicom.uid.RLELossless, encoding_plugin="pydicom")
    elif syntax.startswith("JPEG"):
        bits = stored.view("u2")
        coded = imagecodecs.jpegls_encode(bits) if "LS" in syntax else imagecodecs.ljpeg_encode(bits, bitspersample=16)
        data.PixelData = pydicom.encaps.encapsulate([coded])
        data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
        data["PixelData"].is_undefined_length = True
    data.save_as("IM1", enforce_file_format=True)
    assert np.array_equal(
        read_file("IM1").values[0], np.where(stored == stored[0, 0], np.nan, 2.0 * stored - 1024), True
    )


@pytest.mark.parametrize("name", SAVERS)
def test_limits_and_damage_are_named_in_every_format(name, monkeypatch):
    SAVERS[name](name, numbers(3, "u2", *((9, 12) if name == "x.ppm" else (60, 70))))
    for limit, value in (("MAX_IMAGE_PIXELS", 100), ("MAX_IMAGE_CHANNELS", 2), ("MAX_IMAGE_VALUES", 300)):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"{name} has .*limit of {value}"):
            patch.setattr(limits, limit, value)
            read_file(name)
    data = Path(name).read_bytes()
    for kept in (len(data) // 2, 20):
        Path(name).write_bytes(data[:kept])
        with pytest.raises(InputError, match=name):
            read_file(name)


def test_a_huge_header_is_refused_before_decoding():
    tifffile.imwrite("x.tif", numbers(1, "u1")[0], metadata=None)
    with tifffile.TiffFile("x.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60_000)
    with pytest.raises(InputError, match="limit of 100,000,000 pixels"):
        read_file("x.tif")


@pytest.mark.parametrize(
    ("array", "words"), [(np.ones(5), "no image"), (np.ones((4, 4), complex), "complex"), (np.array([{}]), "objects")]
)
def test_arrays_that_are_no_images(array, words):
    np.save("x.npy", array)
    with pytest.raises(InputError, match=words):
        read_file("x.npy")


@pytest.mark.parametrize(("name", "library", "extra"), [("x.fits", "astropy", "fits"), ("x.dcm", "pydicom", "dicom")])
def test_a_missing_extra_gives_its_install_command(monkeypatch, name, library, extra):
    SAVERS[name](name, numbers(3, "u2"))
    for module in [module for module in sys.modules if module.partition(".")[0] == library]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]".*pip install {library}`'):
        read_file(name)
