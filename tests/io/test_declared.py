"""What a file declares is believed, an ambiguous file is refused, and older runs read as they did."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from helpers import no_data, on_map, save, write_dicom

from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.io.images import ReadOptions, windows
from filtra_cli.io.images.box import Box
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout, write_raster

BANDS = np.random.default_rng(0).integers(1, 200, (4, 10, 12), np.uint8)


def read(name, **choice):
    return images.read(Path(name), ReadOptions(**choice))


def bands_last(values):
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("place", [{}, on_map()], ids=["plain", "map"])
def test_a_fourth_band_of_data_that_is_tagged_as_alpha_needs_a_choice(dtype, place):
    save("x.tif", bands_last(BANDS).astype(dtype), photometric="rgb", extrasamples=["unassalpha"], **place)
    with pytest.raises(InputError, match="--bands 1,2,3,4"):
        read("x.tif")
    assert np.array_equal(read("x.tif", bands=(1, 2, 3, 4)).values, BANDS)
    assert np.array_equal(read("x.tif", bands=(1, 2, 3)).values, BANDS[:3])
    assert len(read("x.tif", trust_alpha_tag=True).values) == 3


def as_tiff_series(arrays):
    with tifffile.TiffWriter("x.tif") as file:
        for array in arrays:
            file.write(array)
    return "x.tif"


def as_fits_extensions(arrays):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, arrays)]).writeto("x.fits", overwrite=True)
    return "x.fits"


def as_zarr_members(arrays):
    group = zarr.open_group("x.zarr", mode="w")
    for number, array in enumerate(arrays):
        group.create_array(str(number), data=array)
    return "x.zarr"


@pytest.mark.parametrize("write", [as_tiff_series, as_fits_extensions, as_zarr_members])
def test_a_second_image_in_a_file_needs_a_choice_unless_it_is_a_preview(write):
    first = BANDS[0]
    name = write([first, BANDS[1, :9]])
    with pytest.raises(InputError, match=r"2 separate images.* --plane 1"):
        read(name)
    assert np.array_equal(read(name, plane="1").values[0], first)
    assert np.array_equal(read(name, first_plane_of_stack=True).values[0], first)
    assert np.array_equal(read(write([first, first[::2, ::2]])).values[0], first)


def test_a_true_alpha_band_masks_a_map():
    rgba = BANDS.copy()
    rgba[3] = [0] * 8 + [128] + [255] * 3
    save("x.tif", bands_last(rgba), photometric="rgb", extrasamples=["unassalpha"], **on_map())
    assert np.array_equal(read("x.tif").no_data_mask(), rgba[3] == 0)


@pytest.mark.parametrize(("dtype", "reflection"), [("u2", 4095), ("i2", -1)])
@pytest.mark.parametrize("rescaling", [{}, {"RescaleSlope": 2, "RescaleIntercept": -1024}], ids=["stored", "rescaled"])
def test_a_monochrome1_file_reads_as_its_monochrome2_twin(dtype, reflection, rescaling):
    positive = BANDS[0].astype(dtype) * 10
    negative = reflection - positive
    fields = {"BitsStored": 12, "HighBit": 11, **rescaling}
    write_dicom("positive.dcm", positive, **fields)
    write_dicom("negative.dcm", negative, "MONOCHROME1", **fields)
    write_dicom("as-stored.dcm", negative, **fields)
    assert np.array_equal(read("negative.dcm").values, read("positive.dcm").values)
    assert np.array_equal(read("negative.dcm", keep_monochrome1=True).values, read("as-stored.dcm").values)


def test_a_palette_tiff_with_alpha_has_colours():
    colormap = np.zeros((3, 256), np.uint16)
    colormap[0, 1] = 65535
    index_and_alpha = np.array([[[1, 255], [1, 0]]], np.uint8)
    colormap_tag = (320, "H", colormap.size, colormap.ravel())
    save("x.tif", index_and_alpha, photometric="minisblack", extrasamples=["unassalpha"], extratags=[colormap_tag])
    with tifffile.TiffFile("x.tif", mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(tifffile.PHOTOMETRIC.PALETTE)
    assert bands_last(read("x.tif").values).tolist() == [[[255, 0, 0], [255, 255, 255]]]
    assert read("x.tif", palette_alpha_as_indices=True).values.tolist() == [[[1, 255]]]


@pytest.mark.parametrize("bands", [(), (1,)])
def test_in_8_bit_colour_a_pixel_is_missing_only_if_every_band_is(bands):
    rgb = np.array([[[255, 40, 40], [255, 255, 255], [9, 9, 9]]], np.uint8)
    save("x.tif", rgb, photometric="rgb", extratags=[no_data(255)])
    assert read("x.tif", bands=bands).missing()[0, 0].tolist() == [False, True, False]
    assert read("x.tif", bands=bands, no_data_per_band=True).missing()[0, 0].tolist() == [True, True, False]


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, bands_last])
@pytest.mark.parametrize("plane", [None, "2"])
def test_a_large_npy_file_is_mapped_a_piece_at_a_time(monkeypatch, layout, plane):
    memmap = np.memmap

    def limited_memmap(*arguments):
        mapped = memmap(*arguments)
        assert mapped.nbytes <= 50
        return mapped

    monkeypatch.setattr("filtra_cli.io.images.npy.MAX_MAPPED_BYTES", 50)
    monkeypatch.setattr(np, "memmap", limited_memmap)
    np.save("x.npy", layout(BANDS))
    window = windows.read_window(Path("x.npy"), ReadOptions(plane=plane), Box(1, 2, 9, 7))
    expected = BANDS[1:2] if plane else BANDS
    assert np.array_equal(window.values, expected[:, 1:9, 2:7])


@pytest.mark.parametrize("form", ["sform", "qform"])
def test_the_mask_of_one_nifti_slice_lies_on_that_slice(form):
    affine = np.array([[0, 2, 0, 10], [-2, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]], float)
    volume = nibabel.Nifti1Image(BANDS.T, None)
    getattr(volume, f"set_{form}")(affine, "scanner")
    nibabel.save(volume, "x.nii")
    image = read("x.nii", plane="middle")
    write_raster(Path("mask.nii.gz"), [Canvas(1, image.shape, np.uint8, on_disk=False)], OutputLayout.of(image))
    assert nibabel.load("mask.nii.gz").affine @ [5, 6, 0, 1] == pytest.approx(affine @ [5, 6, 2, 1], abs=1e-4)


def write_ome_zarr(axes, **attributes):
    group = zarr.open_group("x.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=BANDS.shape, dtype="u1")[:] = BANDS
    axes = [{"name": name, "type": axis_type} for name, axis_type in axes.items()]
    group.attrs.update(multiscales=[{"axes": axes, "datasets": [{"path": "0"}]}], **attributes)


def test_the_type_of_a_zarr_axis_gives_its_role():
    write_ome_zarr({"wavelength": "channel", "y": "space", "x": "space"})
    assert np.array_equal(read("x.zarr").values, BANDS)
    assert np.array_equal(read("x.zarr", plane="2", lenient_zarr=True).values, BANDS[1:2])
    write_ome_zarr({"cycle": "time", "row": "space", "column": "space"})
    frames = list(images.read_frames(Path("x.zarr"), ReadOptions(), channels=4))
    assert [image.frame.axes for image in frames] == ["T"] * 4


def test_a_misspelt_zarr_dataset_is_refused():
    write_ome_zarr({"c": "channel", "y": "space", "x": "space"})
    with pytest.raises(InputError, match="no member 'nuclie', only 0"):
        read("x.zarr", dataset="nuclie")
    assert np.array_equal(read("x.zarr", dataset="nuclie", lenient_zarr=True).values, BANDS)


@pytest.mark.parametrize("size", [512, 4096])
def test_an_hdf5_file_may_start_with_a_user_block(size):
    with h5py.File("x.h5", "w", userblock_size=size) as file:
        file["image"] = BANDS
    assert np.array_equal(read("x.h5").values, BANDS)
    with pytest.raises(InputError, match="is a MATLAB file"):
        read(Path("x.h5").rename("x.mat"))


NAMES = ("DAPI", "GFP", "actin", "bright field")
GDAL_ITEMS = [f'<Item name="DESCRIPTION" sample="{n}" role="description">{name}</Item>' for n, name in enumerate(NAMES)]
NAMED_CHANNELS = {
    "x.ome.tif": lambda: save(
        "x.ome.tif", BANDS, photometric="minisblack", metadata={"axes": "CYX", "Channel": {"Name": NAMES}}
    ),
    "imagej.tif": lambda: save("imagej.tif", BANDS, imagej=True, metadata={"axes": "CYX", "Labels": NAMES}),
    "gdal.tif": lambda: save(
        "gdal.tif",
        BANDS,
        photometric="minisblack",
        planarconfig="separate",
        extratags=[(42112, "s", 0, f"<GDALMetadata>{''.join(GDAL_ITEMS)}</GDALMetadata>")],
    ),
    "x.zarr": lambda: write_ome_zarr(
        {"c": "channel", "y": "space", "x": "space"}, omero={"channels": [{"label": name} for name in NAMES]}
    ),
}


@pytest.mark.parametrize("name", NAMED_CHANNELS)
def test_channel_names_follow_the_chosen_bands(name):
    NAMED_CHANNELS[name]()
    assert read(name).channel_names == NAMES
    assert read(name, bands=(3, 1)).channel_names == ("actin", "DAPI")


def test_pixel_sizes_compare_across_units_and_dicom_names_its_patient():
    write_dicom("x.dcm", BANDS[0], PixelSpacing=[0.5, 0.25], PatientID="P 7")
    save("x.tif", BANDS[0], imagej=True, resolution=(1 / 250, 1 / 500), metadata={"unit": "micron"})
    for name in ("x.dcm", "x.tif"):
        assert read(name).geometry.size.in_micrometres() == pytest.approx((250, 500))
    assert read("x.dcm").patient == "P 7"
    assert read("x.tif").patient is None
    assert read("x.tif").channel_names == ()
