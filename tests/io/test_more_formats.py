"""Files that need more than a plain decoder, and the formats that come as extras."""

import json
import sys
from pathlib import Path

import h5py
import imagecodecs
import nibabel
import numpy as np
import openpyxl
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from helpers import TINY, dataset, no_data, save, sets, write_dicom
from PIL import Image

from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions, read

STACK = np.random.default_rng(0).integers(0, 256, (4, 3, 10, 12), np.uint8)
RGB = np.ascontiguousarray(np.moveaxis(STACK[0], 0, -1))


def values(name, **choice):
    return read(Path(name), ReadOptions(**choice)).values


@pytest.mark.parametrize(
    ("syntax", "stored", "encode"),
    [
        ("80", RGB, imagecodecs.jpegls_encode),
        ("70", RGB, lambda x: imagecodecs.jpeg8_encode(x, lossless=True, colorspace="RGB", outcolorspace="RGB")),
        ("90", RGB * np.uint16(257), lambda x: imagecodecs.jpeg2k_encode(x, codecformat="j2k", reversible=True)),
        ("51", np.full((16, 16), 3000, np.uint16), lambda x: imagecodecs.jpeg8_encode(x, 100, bitspersample=12)),
    ],
)
def test_compressed_dicom(syntax, stored, encode):
    data = write_dicom("x.dcm", stored, "RGB" if stored.ndim == 3 else "MONOCHROME2")
    data.PixelData = pydicom.encaps.encapsulate([encode(stored)])
    data.file_meta.TransferSyntaxUID = f"1.2.840.10008.1.2.4.{syntax}"
    data["PixelData"].is_undefined_length = True
    data.save_as("x.dcm", enforce_file_format=True)
    assert np.array_equal(np.moveaxis(values("x.dcm"), 0, -1), np.atleast_3d(stored))


def test_lab_colours_become_rgb():
    save("x.tif", np.full((4, 4, 3), (255, 0, 0), np.uint8), photometric="cielab")
    assert values("x.tif").min() >= 254


def test_a_fax_row_after_a_run_of_no_pixels():
    """Row 1 is white 0, black 0, white 4, black 2, and then white. Row 2 passes one run, and is white 2, black 3."""
    bits = "001 00110101 0000110111 001 1011 11 1 0001 001 0111 10 1".replace(" ", "") + "000000000001" * 2
    padded = bits + "0" * (-len(bits) % 8)
    coded = int(padded, 2).to_bytes(len(padded) // 8)
    save("x.tif", np.zeros((2, 16), bool), photometric="miniswhite")
    data = Path("x.tif").read_bytes()
    start = len(data)
    Path("x.tif").write_bytes(data + coded)
    with tifffile.TiffFile("x.tif", mode="r+") as file:
        for tag, value in {"Compression": 4, "StripOffsets": start, "StripByteCounts": len(coded)}.items():
            file.pages[0].tags[tag].overwrite(value)
    assert np.flatnonzero(values("x.tif")[0, 1] == 0).tolist() == [2, 3, 4]


@pytest.mark.parametrize("orientation", [1, 6, 7])
def test_a_fax_of_several_pages_is_read_as_an_uncompressed_one(orientation):
    first, *others = map(Image.fromarray, STACK[:, 0] > 127)
    for name in ("group4", "raw"):
        first.save(f"{name}.tif", compression=name, tiffinfo={274: orientation}, save_all=True, append_images=others)
    assert np.array_equal(values("group4.tif", plane="3"), values("raw.tif", plane="3"))


def test_gdals_internal_mask_scale_and_offset_count_except_in_an_old_run():
    items = [
        f'<Item name="x" sample="1" role="{role}">{value}</Item>' for role, value in (("scale", 0.5), ("offset", -3))
    ]
    with tifffile.TiffWriter("x.tif") as file:
        file.write(RGB, metadata=None, extratags=[(42112, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>")])
        file.write(np.tile(np.arange(12) >= 6, (10, 1)), photometric="mask", subfiletype=4, metadata=None)
    image = read(Path("x.tif"))
    old = read(Path("x.tif"), ReadOptions(pixels_only=True))
    assert image.no_data_mask().all(0).tolist() == [True] * 6 + [False] * 6
    assert np.array_equal(image.values, [STACK[0, 0], STACK[0, 1] / 2 - 3, STACK[0, 2]])
    assert old.no_data_mask() is None
    assert np.array_equal(old.values, STACK[0])


def test_no_data_sets_no_mean_for_a_classifier():
    for n in range(12):
        save(
            f"data/{n % 2}/{n}.tif",
            np.where(np.arange(8) < 4, 0, STACK[n % 4, n % 3, :8, :8] // 16 + 192).astype("u1"),
            extratags=[no_data(0)],
        )
    assert dataset("images", {"data.path": "data"}).spec.mean[0] * 255 == pytest.approx(199.5, abs=1)


def test_a_file_of_an_ome_set_gives_its_own_pixels():
    def uuid(n):
        return f"urn:uuid:00000000-0000-0000-0000-00000000000{n}"

    planes = "".join(
        f'<TiffData FirstT="{n}" PlaneCount="1" IFD="0"><UUID FileName="t{n}.ome.tif">{uuid(n)}</UUID></TiffData>'
        for n in range(3)
    )
    sizes = 'DimensionOrder="XYCZT" Type="uint8" SizeX="4" SizeY="4" SizeC="1" SizeZ="1" SizeT="3"'
    for n in range(3):
        image = (
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}><Channel ID="Channel:0:0"/>{planes}</Pixels></Image>'
        )
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid(n)}">{image}</OME>'
        save(
            f"t{n}.ome.tif",
            np.full((4, 4), 10 * n + 10, np.uint8),
            description=f'<?xml version="1.0"?>{xml}',
            metadata=None,
            ome=False,
        )
    assert [values(f"t{n}.ome.tif").tolist() for n in range(3)] == [[[[level] * 4] * 4] for level in (10, 20, 30)]


def test_a_fits_cube_has_planes_and_its_errors_are_none_of_them():
    cube = STACK[:, 0].astype("f4")
    units = [
        fits.PrimaryHDU(cube, fits.Header({"CTYPE3": "VOPT"})),
        *(fits.ImageHDU(cube + 999, name=n) for n in ("ERR", "DQ")),
    ]
    fits.HDUList(units).writeto("x.fits")
    assert np.array_equal(values("x.fits", plane="max"), cube.max(0)[None])
    assert np.array_equal(values("x.fits"), cube)


def write_zarr(path, version):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    axes = [{"name": n, "unit": "micrometer"} for n in "zcyx"]
    for name, step in (("0", 1), ("1", 2)):
        group.create_array(name, shape=STACK[..., ::step, ::step].shape, dtype="u1")[:] = STACK[..., ::step, ::step]
    levels = [{"path": n, "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 0.5, 0.25]}]} for n in "01"]
    scales = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update({"ome": scales} if version == 3 else scales)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["volume/raw"], file["other"] = np.moveaxis(STACK, 1, -1), np.zeros((3, 3))
        file["volume/raw"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "zyxc"]})


EXTRAS = {
    "x.ome.zarr": lambda path: write_zarr(path, 2),
    "y.ome.zarr": lambda path: write_zarr(path, 3),
    "x.h5": write_hdf5,
    "x.nii.gz": lambda path: nibabel.save(
        nibabel.Nifti1Image(STACK.transpose(3, 2, 0, 1)[:, :, :, None], np.eye(4)), path
    ),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_a_stack_in_each_extra_format(filtra, name):
    Path("data").mkdir()
    EXTRAS[name](f"data/{name}")
    assert np.array_equal(values(f"data/{name}", plane="2"), STACK[1])
    assert all(
        filtra("inspect", path, "--plane", 2, "--json").json["samples"] == 1 for path in ("data", f"data/{name}")
    )
    if "zarr" in name:
        assert read(Path("data", name), ReadOptions(plane="1")).geometry.pixel == (0.25, 0.5, "µm")


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [("x.h5", "h5py", "hdf5"), ("x.nii.gz", "nibabel", "nifti"), ("x.ome.zarr", "zarr", "zarr")],
)
def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch, name, library, extra):
    EXTRAS[name](name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]".*pip install {library}`'):
        values(name)


def test_an_hdf5_file_with_several_arrays_or_a_whole_data_set(filtra):
    with h5py.File("two.h5", "w") as file:
        file["a"], file["b"] = STACK[0], STACK[1]
    assert "a, b. Name one in data.dataset" in filtra("inspect", "two.h5", status=2).err
    assert np.array_equal(values("two.h5", dataset="/b"), STACK[1])
    with h5py.File("galaxies.h5", "w") as file:
        file["images"], file["ans"] = np.random.rand(20, 8, 8, 3), np.arange(20) % 2
    filtra("train", "--data", "galaxies.h5", *TINY, "--max-steps", 1, "--out", "run")
    assert len(filtra("predict", "run", "galaxies.h5", "--json").json) == 20


def test_a_workbook_is_a_table_and_patients_are_no_classes(filtra, monkeypatch):
    book = openpyxl.Workbook()
    for n, row in enumerate([("file", "patient", "grade"), *((n, f"P{n // 2}", n % 2) for n in range(12))]):
        book.active.append(row)
        save(f"data/{n:03}.png", STACK[n % 4, n % 3])
    book.save("t.xlsx")
    assert filtra("inspect", "data", "--labels", "t.xlsx", "--json").json["classes"] == {"0": 6, "1": 6}
    book.active.delete_cols(3)
    book.save("t.xlsx")
    assert "--target" in filtra("inspect", "data", "--labels", "t.xlsx", status=2).err
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert '".[xlsx]"' in filtra("inspect", "data", "--labels", "t.xlsx", status=2).err


def test_an_unsupported_format_is_named_with_a_way_to_convert_it(filtra):
    Path("data").mkdir()
    Path("data/scan").write_bytes(b"ZISRAWFILE\0\0")
    for path in ("data", "data/scan"):
        error = filtra("inspect", path, status=2).err
        assert "Zeiss CZI" in error
        assert "bfconvert" in error


def test_the_centre_crop_serves_training_and_predicting(filtra):
    images = np.random.default_rng(0).integers(0, 256, (12, 20, 24), np.uint8)
    for n, image in enumerate(images):
        save(f"data/{n % 2}/{n}.png", image)
    assert np.array_equal(values("data/0/0.png", crop=8)[0], images[0, 6:14, 8:16])
    filtra("train", "--data", "data", *TINY, *sets(data__centre_crop=8), "--max-steps", 1, "--out", "run")
    save("middle.png", images[0, 6:14, 8:16])
    whole, middle = filtra("predict", "run", "data/0/0.png", "middle.png", "--json").json
    assert whole["probability"] == pytest.approx(middle["probability"])


def test_the_contact_sheet_shows_faint_sources_beside_bright_ones(filtra, monkeypatch):
    y, x = np.mgrid[-16:16, -16:16]
    for n, peak in enumerate([8, 1e4] * 3):
        save(
            f"data/{n % 2}/{n}.npy",
            np.random.default_rng(n).normal(100, 1, (32, 32)) + peak * np.exp(-(x**2 + y**2) / 8),
        )
    shown = []
    monkeypatch.setattr("filtra_cli.plots.sheets.draw_tiles", lambda rows, *_: shown.extend(rows[0]))
    filtra("inspect", "data", "--out", "sheet.png")
    assert len(shown) == 6
    assert all(tile.image[15:18, 15:18].mean() - tile.image[:6].mean() > 0.4 for tile in shown)
