"""`predict` goes on past a bad file, and keeps frames, sizes, coordinates and no-data masks in what it writes."""

import io
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from helpers import blobs, no_data, on_map, save, write_dicom
from PIL import Image

from filtra_cli.io.images import read

FRAMES = np.stack([blobs(np.random.default_rng(n), (20, 26))[0] for n in range(4)])


@pytest.fixture
def predict(filtra, segment_run):
    def run(*arguments):
        for _ in range(2):  # it knows its own files again
            (row,) = filtra("predict", segment_run, *arguments, "--out", "out", "--json").json
        return row

    return run


@pytest.fixture
def masks(filtra, segment_run):
    """What each frame gets when it is a file of its own."""
    np.savez("frames.npz", x=FRAMES)
    rows = filtra("predict", segment_run, "frames.npz", "--out", "each", "--json").json
    return np.stack([Image.open(row["mask"]) for row in rows])


@pytest.mark.parametrize("task", ["classify", "segment"])
def test_a_bad_file_stops_no_other(filtra, trained, task):
    for number, frame in enumerate(FRAMES):
        save(f"new/{number}.jpg", frame)
    Path("new/1.jpg").write_bytes(Path("new/1.jpg").read_bytes()[:400])
    save("new/2.tif", FRAMES[:2], imagej=True, metadata={"axes": "CYX"})
    out_flags = ["--out", "out"] if task == "segment" else []
    outcome = filtra("predict", trained(task), "new", "gone.png", *out_flags, "--json", status=2)
    has_problem = {Path(row["path"]).name: row["problem"] is not None for row in outcome.json}
    assert has_problem == {
        "0.jpg": False,
        "1.jpg": True,
        "2.jpg": False,
        "2.tif": True,
        "3.jpg": False,
        "gone.png": True,
    }
    answered, broken, *_ = outcome.json
    assert broken == dict.fromkeys(answered) | {"path": str(Path("new/1.jpg")), "problem": broken["problem"]}
    assert all(name in outcome.err for name in ("1.jpg", "2.tif has 2 channel", "gone.png", "3 file(s)"))


def test_a_time_lapse_keeps_its_frames_and_its_calibration(predict, masks):
    calibration = {"unit": "um", "finterval": 2.5}
    save("movie.tif", FRAMES, imagej=True, resolution=(4, 2), metadata={"axes": "TYX", **calibration})
    row = predict("movie.tif", "--probabilities", "--overlays")
    with tifffile.TiffFile(row["mask"]) as file:
        assert file.series[0].axes == "TYX"
        assert np.array_equal(file.asarray(), masks)
        assert file.pages[0].resolution == (4, 2)
        assert calibration.items() <= file.imagej_metadata.items()
    probabilities = tifffile.imread(row["probabilities"])
    assert probabilities.dtype == np.float32
    assert np.array_equal(probabilities.argmax(1) * 255, masks)
    assert probabilities.sum(1) == pytest.approx(1, abs=1e-5)
    assert Image.open(row["overlay"]).n_frames == 4
    assert np.array_equal(tifffile.imread(predict("movie.tif", "--plane", 3)["mask"]), masks[2])


def test_an_ome_stack_and_an_unnamed_one(predict, masks):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 3.0}
    save("x.ome.tif", FRAMES.reshape(2, 2, 20, 26), metadata={"axes": "TZYX", **sizes})
    with tifffile.TiffFile(predict("x.ome.tif")["mask"]) as file:
        assert (file.series[0].axes, file.pages[0].resolution, file.imagej_metadata["spacing"]) == ("TZYX", (2, 2), 3)
    save("y.npy", FRAMES)
    assert np.array_equal(tifffile.imread(predict("y.npy")["mask"]), masks)
    assert np.array_equal(Image.open(predict("y.npy", "--bands", 2)["mask"]), masks[1])


def test_each_frame_gets_a_row_of_its_own(filtra, class_run):
    save("movie.tif", FRAMES, imagej=True, metadata={"axes": "TYX"})
    rows = filtra("predict", class_run, "movie.tif", "--json").json
    (third,) = filtra("predict", class_run, "movie.tif", "--plane", 3, "--json").json
    assert [row["frame"] for row in rows] == [1, 2, 3, 4]
    assert rows[2]["probability"] == pytest.approx(third["probability"])


def test_a_fits_mask_keeps_its_sky_coordinates(predict, masks):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0, "CD1_1": -1e-3, "CD2_2": 1e-3}
    fits.writeto("sky.fits", FRAMES[0], fits.Header(sky))
    values, header = fits.getdata(predict("sky.fits")["mask"], header=True)
    assert np.array_equal(values, masks[0])
    assert WCS(header).wcs.compare(WCS(fits.getheader("sky.fits")).wcs)


def test_a_nifti_mask_keeps_its_volume_and_its_affine(predict, masks):
    affine = np.diag([-0.5, 0.5, 3, 1])
    nibabel.save(nibabel.Nifti1Image(FRAMES.T, affine), "brain.nii.gz")
    mask = nibabel.load(predict("brain.nii.gz")["mask"])
    assert np.array_equal(mask.get_fdata().T, masks)
    assert np.array_equal(mask.affine, affine)


def test_a_dicoms_pixel_size_and_a_world_file_are_kept(predict):
    write_dicom("scan.dcm", FRAMES[0], PixelSpacing=[0.5, 0.2])
    assert read(Path(predict("scan.dcm")["mask"])).geometry.pixel == (pytest.approx(0.2), pytest.approx(0.5), "mm")
    save("aerial.jpg", FRAMES[0])
    Path("aerial.jgw").write_text("2\n0\n0\n-2\n101\n49\n")
    Path("aerial.prj").write_text("PROJCS[...]")
    assert read(Path(predict("aerial.jpg")["mask"])).geometry.to_map.tolist() == [[2, 0, 100], [0, -2, 50]]
    assert Path("out/aerial.prj").read_text() == "PROJCS[...]"


def test_a_jpeg_2000s_place_is_kept(predict):
    """GeoJP2 keeps a one-pixel GeoTIFF in a uuid box before the code stream."""
    geotiff = io.BytesIO()
    tifffile.imwrite(geotiff, np.zeros((1, 1), np.uint8), **on_map())
    payload = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03") + geotiff.getvalue()
    box = (len(payload) + 8).to_bytes(4) + b"uuid" + payload
    encoded = imagecodecs.jpeg2k_encode(FRAMES[0])
    stream_start = encoded.index(b"jp2c") - 4
    Path("tile.jp2").write_bytes(encoded[:stream_start] + box + encoded[stream_start:])
    assert read(Path(predict("tile.jp2")["mask"])).geometry.to_map[0].tolist() == [10, 0, 5e5]


def test_no_data_comes_out_as_no_data_on_a_map_with_any_citation(predict):
    image = FRAMES[0].clip(1)
    citation = "Réseau géodésique|".encode("latin1")
    image[:, :6] = 0
    save("map.tif", image, **on_map(5e5, 32633, no_data(0), (34737, "s", 0, citation)))
    row = predict("map.tif", "--probabilities")
    for name in ("mask", "probabilities"):
        written = read(Path(row[name]))
        assert np.array_equal(written.no_data_mask(), image == 0)
        assert written.geometry.epsg == 32633
        assert citation in Path(row[name]).read_bytes()
    assert row["no_data"] not in (0, 255)
