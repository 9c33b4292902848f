import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
import zarr
from examples import drops
from helpers import SMALL, dataset, same_weights, save, sets
from scipy import ndimage

from filtra_cli.config.datasets import DataSpec, eight_bit
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery import scenes
from filtra_cli.data.pixels.scaling import scene_of
from filtra_cli.io.images import ReadOptions, read, tiff, windows
from filtra_cli.io.images.raster import Box
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks import tiles
from filtra_cli.tasks.build import labels_of
from filtra_cli.tasks.objects.matching import match

QUICK = [*SMALL, "--max-steps", 3, "--json"]
VALUES = np.random.default_rng(0).integers(0, 60_000, (70, 90, 3), np.uint16)
UTM = [  # GeoTIFF's pixel scale, tie point and keys
    (33550, 12, 3, (0.5, 0.5, 0), True),
    (33922, 12, 6, (0, 0, 0, 500_000, 4_100_000, 0), True),
    (34735, 3, 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 32616), True),
]


def write_polygons(outline_by_class, indent=None):
    features = [
        {"type": "Feature", "geometry": outline.__geo_interface__, "properties": {"class": name} if name else {}}
        for name, outline in outline_by_class.items()
    ]
    Path("labels.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}, indent=indent))


@pytest.fixture
def large(monkeypatch):
    """Small files count as large, and none may be read whole."""
    monkeypatch.setattr(windows, "LARGE", 100**2)
    monkeypatch.setattr(windows, "_SAMPLE_SIDE", 12)
    monkeypatch.setattr(tiles, "TILE_VALUES", 32 * 50**2)
    monkeypatch.setattr("filtra_cli.io.masks.canvas.TILE", 64)
    monkeypatch.setattr("filtra_cli.io.masks.writing.TILE", 64)
    monkeypatch.setattr(tiff, "_page", lambda page: pytest.fail("A page was read whole."))


def spots(shape=(200, 230), seed=0):
    rng = np.random.default_rng(seed)
    mask = ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0.05
    return (150 * mask + rng.integers(0, 60, shape)).astype(np.uint8), 255 * mask.astype(np.uint8)


def write_scene(folder="data", name="scene.tif", **options):
    for part, values in zip(("images", "masks"), spots(**options), strict=True):
        save(f"{folder}/{part}/{name}", values, **({"tile": (32, 32)} if name.endswith("tif") else {}))


def boxes(run, split):
    rows = json.loads(Path(run, "areas.json").read_text())["areas"]
    return [Box(r["y"], r["x"], r["y"] + r["height"], r["x"] + r["width"]) for r in rows if r["split"] == split]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
        {"tile": (16, 32), "compression": "zlib", "bigtiff": True},
        {"tile": (32, 16), "planarconfig": "separate"},
        {"rowsperstrip": 16, "compression": "zstd", "planarconfig": "separate"},
        {"tile": (32, 32), "compression": "jpeg"},
    ],
)
def test_a_window_of_a_tiff_is_that_part_of_the_whole(options, request):
    values = VALUES.astype(np.uint8) if options.get("compression") == "jpeg" else VALUES
    tifffile.imwrite(
        "a.tif", np.moveaxis(values, 2, 0) if "planarconfig" in options else values, photometric="rgb", **options
    )
    choice = ReadOptions(bands=(3, 1))
    whole = read(Path("a.tif"), choice).values
    request.getfixturevalue("large")
    for box in (Box(0, 0, 1, 1), Box(15, 31, 33, 65), Box(60, 3, 70, 90)):
        assert np.array_equal(windows.read_window(Path("a.tif"), choice, box).values, whole[(..., *box.slices)])


def test_levels_of_pyramids_keep_their_place_and_pixel_size(filtra):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(VALUES, tile=(32, 32), extratags=UTM, photometric="rgb", metadata=None)
        file.write(VALUES[::2, ::2], tile=(16, 16), subfiletype=1, photometric="rgb", metadata=None)
    group, axes = zarr.open_group("b.zarr"), [{"name": name, "unit": "micrometer"} for name in "cyx"]
    for level in (0, 1):
        group[str(level)] = np.moveaxis(VALUES, 2, 0)[:, :: level + 1, :: level + 1]
    levels = [{"path": str(n), "coordinateTransformations": [{"scale": [1, 0.5 * 2**n, 0.5 * 2**n]}]} for n in (0, 1)]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": levels}]
    for name in ("a.tif", "b.zarr"):
        part = windows.read_window(Path(name), ReadOptions(level=1), Box(3, 4, 20, 30))
        assert np.array_equal(part.values[0], VALUES[6:40:2, 8:60:2, 0])
        assert part.geometry.size[:2] == (1, 1)
        assert "2 level(s)" in filtra("inspect", name, "--level", 2, status=2).err
    assert read(Path("a.tif"), ReadOptions(level=1)).geometry.to_map[:, 2].tolist() == [500_000, 4_100_000]


def test_masks_and_polygons_of_the_finest_level_fit_a_coarser_one(filtra):
    image, mask = spots((256, 256))[0], np.zeros((256, 256), np.uint8)
    mask[40:200, 80:120] = 255
    with tifffile.TiffWriter("slide.tif") as file:
        file.write(image, tile=(32, 32), subifds=1)
        file.write(image[::2, ::2], tile=(32, 32), subfiletype=1)
    save("mask.png", mask)
    write_polygons({None: shapely.box(80, 40, 120, 200)})
    for labels in ("mask.png", "labels.geojson"):
        facts = filtra("inspect", "slide.tif", "--labels", labels, "--level", 1, "--json").json
        assert facts["classes"] == {"background": 128**2 - 1600, "foreground": 1600}


@pytest.mark.parametrize("name", ["scene.tif", "scene.png"])
def test_one_scene_is_split_into_areas_that_lie_apart(filtra, name):
    write_scene(name=name)
    facts = filtra("inspect", "data", *sets(data__val_fraction=0.1), "--out", "sheet.png", "--json").json
    result = filtra("train", "--data", "data", *QUICK, "--out", "run").json
    assert facts["areas"] == json.loads(Path("run/areas.json").read_text())["areas"]
    held = boxes("run", "test") + boxes("run", "val")
    assert held
    assert not any(one.grown(4, (200, 230)).intersection(other) for one, other in product(held, boxes("run", "train")))
    image, stored = spots()[0], dataset("segment", {"data.path": "data", "data.val_fraction": 0.1}).test.scenes
    assert np.array_equal(np.rint(255 * stored[0].window()[0]), image[boxes("run", "test")[0].slices])
    shutil.move("data", "moved")
    assert filtra("eval", "run", "--data", "moved", "--json").json["dice"] == result["dice"]


def test_no_pixel_that_was_trained_on_is_tested_when_the_areas_change(filtra):
    write_scene()
    filtra("train", "--data", "data", *QUICK, "--out", "first")
    filtra("train", "--data", "data", "--init", "first", *sets(data__area_size=32), "--max-steps", 1, "--out", "second")
    assert not any(one.intersection(other) for one, other in product(boxes("second", "test"), boxes("first", "train")))
    for seed in (1, 2, 3, 4):
        write_scene(name=f"more{seed}.tif", seed=seed)
    assert filtra("eval", "first", "--data", "data", "--json").json["samples"] == 4
    for part, values in zip(("images", "masks"), spots(), strict=True):
        save(f"flipped/{part}/scene.tif", values[::-1])
    assert filtra("eval", "first", "--data", "flipped", "--json").json["samples"] == 0


@pytest.mark.parametrize("task", ["segment", "objects"])
def test_a_large_scene_is_read_where_it_lies_and_resumes(filtra, large, monkeypatch, task):
    monkeypatch.setattr(scenes, "MAX_CACHED_AREAS", 8)
    write_scene()
    command = "train", "--data", "data", "--task", task, *SMALL, *sets(train__schedule="constant")
    assert "from 8 of the areas" in filtra(*command, "--max-steps", 4, "--out", "whole").err
    filtra(*command, "--max-steps", 2, "--out", "parts")
    filtra("train", "--resume", "parts", "--max-steps", 4)
    assert same_weights("whole/last.pt", "parts/last.pt")


@pytest.mark.parametrize("task", ["segment", "objects"])
def test_a_large_image_gives_the_result_of_the_whole(filtra, trained, request, task):
    image = drops(np.random.default_rng(0), (150, 201), 70)[0] + 1
    image[:70, :90] = 0
    tifffile.imwrite("a.tif", image, rowsperstrip=9, compression="zlib", extratags=[*UTM, (42113, "s", 0, "0", True)])
    command = "predict", trained(task), "a.tif", "--probabilities", "--overlays", "--polygons", "--json", "--out"
    (whole,) = filtra(*command, "whole").json
    request.getfixturevalue("large")
    (parts,) = filtra(*command, "parts").json
    first, second = (tifffile.imread(row["mask"]).astype(int) for row in (whole, parts))
    pairs = match(first, second)
    assert pairs.counts == ((pairs.iou > 0.98).sum(),) * 2 > (0, 0)
    assert (second[:70, :90] == parts["no_data"]).all()
    with tifffile.TiffFile(parts["mask"]) as file:
        assert file.pages[0].is_tiled
        assert file.geotiff_metadata["ProjectedCSTypeGeoKey"] == 32616
    probabilities = np.moveaxis(np.atleast_3d(tifffile.imread(parts["probabilities"])), 2, 0).squeeze()
    np.testing.assert_allclose(probabilities, tifffile.imread(whole["probabilities"]), atol=1e-4)


def test_an_interrupted_prediction_leaves_no_file(filtra, segment_run, large, monkeypatch):
    save("a.tif", spots()[0])

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("filtra_cli.io.masks.canvas.Canvas.read", stop)
    filtra("predict", segment_run, "a.tif", "--out", "out", status=130)
    assert [path.name for path in Path("out").iterdir()] == [".filtra"]  # the folder of the lock and the hashes


def test_what_is_past_the_limits_is_refused_from_its_header(filtra, segment_run):
    tifffile.imwrite("wide.tif", shape=(200, 100_001), dtype="u1")
    assert "100,000 a side" in filtra("predict", segment_run, "wide.tif", "--out", "out", status=2).err
    tifffile.imwrite(
        "strip.tif", iter([b"x"]), shape=(12_000, 12_000), dtype="u1", compression="zlib", rowsperstrip=12_000
    )
    assert "gdal_translate" in filtra("predict", segment_run, "strip.tif", "--out", "out", status=2).err


@pytest.mark.parametrize(("dtype", "no_data"), [(np.uint16, 0), (np.float32, np.nan)])
def test_a_large_image_whose_sample_has_no_data_is_scaled_as_a_small_one(request, dtype, no_data):
    values = np.full((400, 400), no_data, dtype)
    values[40:60, 40:60] = (spots((20, 20))[0] + 1.0) * (257 if dtype is np.uint16 else 1)
    tifffile.imwrite("a.tif", values, tile=(64, 64), extratags=[(42113, "s", 0, str(no_data), True)])
    spec = DataSpec(1, 32, (), (), (), None, eight_bit(1))
    expected = scene_of(read(Path("a.tif")), spec).window()
    request.getfixturevalue("large")
    sample = windows.read_or_sample(Path("a.tif"), ReadOptions())
    assert sample.missing().all()
    assert np.array_equal(scene_of(sample, spec).window(), expected)


def test_the_checksum_of_labels_follows_their_meaning():
    image, mask = spots()
    save("scene.tif", image)

    def checksum(labels):
        config = resolve("segment", None, {"data.path": "scene.tif", "data.labels": labels})
        return open_source(labels_of(config)).label_checksum()

    def polygons(names, indent=None):
        write_polygons({names[0]: shapely.box(0, 0, 90, 200), names[1]: shapely.box(120, 0, 210, 200)}, indent)
        return checksum("labels.geojson")

    assert polygons("ab") == polygons("ab", indent=2)
    assert polygons("ab") != polygons("ba")
    save("mask.tif", mask)
    before = checksum("mask.tif")
    save("mask.tif", 255 - mask)
    assert checksum("mask.tif") != before
