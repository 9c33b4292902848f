import base64
import io
import json
import socket
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from helpers import SMALL, sets
from PIL import Image
from shape_examples import EXPECTED, PAIR, RING, classes_of, feature, on_map, scene, source_of, write

from filtra_cli import limits
from filtra_cli.errors import InputError
from filtra_cli.tasks.objects.numbering import mask_objects


@pytest.mark.parametrize(
    ("system", "crs"),
    [
        (32616, "urn:ogc:def:crs:EPSG::32616"),
        (32616, None),
        (4326, None),
        (4326, "urn:ogc:def:crs:OGC:1.3:CRS84"),
        (4326, "EPSG:4326"),
        (3857, "http://www.opengis.net/def/crs/EPSG/0/3857"),
        (None, None),
    ],
)
def test_geojson_lands_on_the_same_pixels_in_any_coordinate_system(system, crs):
    scene()
    outlines = [on_map(outline, system) if system else outline for outline in (RING, PAIR)]
    write([feature(outlines[0], Class="a"), feature(outlines[1], Class="e\u0301"), feature(None)], crs=crs)
    source = source_of()
    assert source.classes == ("background", "a", "é")
    assert np.array_equal(classes_of(source), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_forms_and_encodings_of_geojson_read_alike(encoding):
    scene("scene.png")
    both = shapely.force_3d(shapely.GeometryCollection([RING, PAIR]))
    lines = "".join(f"\x1e{json.dumps(feature(outline))}\r\n" for outline in (RING, PAIR))
    below = feature(shapely.transform(both, lambda points: points * [1, -1]), name="é")
    for text in (
        lines,
        *map(json.dumps, (both.__geo_interface__, feature(both), [feature(RING), feature(PAIR)], below)),
    ):
        Path("labels.geojson").write_text(text, encoding)
        assert np.array_equal(classes_of(source_of("scene.png")), EXPECTED > 0)


def test_qupaths_classes_regions_and_detections():
    scene()
    kinds = [
        (RING, "annotation", "Tumor"),
        (PAIR, "annotation", None),
        (shapely.box(0, 0, 90, 80), "annotation", "Region*"),
    ]
    rows = [
        feature(o, objectType=kind, **({"classification": {"name": name}} if name else {})) for o, kind, name in kinds
    ]
    write([*rows, feature(shapely.Point(3, 3), objectType="annotation")])
    expected = np.where((EXPECTED == 2) | (np.arange(100) >= 90), 255, EXPECTED)
    source = source_of()
    assert np.array_equal(classes_of(source), expected)
    assert "points or lines" in " ".join(source.warnings)
    write([rows[0], feature(shapely.box(12, 22, 16, 26), objectType="cell", heading=30)])
    source = source_of(task="objects", angle_column="heading")
    instances = mask_objects(source.mask("scene.tif"), source.coding)
    assert np.array_equal(instances.ids >= 0, EXPECTED == 1)
    assert ((instances.ids == 1).sum(), instances.angles[1]) == (16, 30)


def test_lines_are_drawn_if_there_is_nothing_else_and_unpainted_pixels_may_be_unknown():
    scene()
    roads = [feature(on_map(shapely.LineString([(-9, y), (200, y)])), kind=y) for y in (10, 30.0)]
    write(roads, crs="EPSG:32616")
    assert classes_of(source_of(line_width=4))[:, 5].nonzero()[0].tolist() == [8, 9, 10, 11, 28, 29, 30, 31]
    source = source_of(target="kind", background="none")
    assert source.classes == ("10", "30")
    assert classes_of(source)[[10, 30, 60], 5].tolist() == [0, 1, 255]


def compress_runs(runs):
    """COCO's compressed run-length encoding."""
    letters = ""
    for number, run in enumerate(runs):
        left = run - (runs[number - 2] if number > 2 else 0)
        more = True
        while more:
            digit = left & 31
            left >>= 5
            more = left != (-1 if digit & 16 else 0)
            letters += chr(48 + digit + 32 * more)
    return letters


@pytest.mark.parametrize("compressed", [False, True])
def test_coco_with_polygons_runs_crowds_and_boxes(compressed):
    for name in ("a.png", "empty.png", "unlisted.jpg"):
        scene(f"data/{name}")
    runs = np.diff(
        np.flatnonzero(np.diff((EXPECTED == 1).T.ravel(), prepend=True, append=True) | (np.arange(8001) == 0))
    ).tolist()
    parts = [np.ravel(part.exterior.coords[:-1]).tolist() for part in PAIR.geoms]
    annotations = [
        {
            "category_id": 7,
            "iscrowd": 1,
            "segmentation": {"size": [80, 100], "counts": compress_runs(runs) if compressed else runs},
        },
        {"category_id": 9, "segmentation": parts},
        {"category_id": 9, "segmentation": [], "bbox": [0, 70, 5, 10]},
    ]
    images = [
        {"id": n, "file_name": f"C:\\old\\{name}", "height": 80, "width": 100}
        for n, name in enumerate(["a.png", "empty.png"])
    ]
    coco = {"images": images, "categories": [{"id": 7, "name": "ring"}, {"id": 9, "name": "two"}]}
    write(coco | {"annotations": [item | {"image_id": 0} for item in annotations]}, "data/coco.json")
    expected = EXPECTED.copy()
    source = source_of("data", None)
    expected[70:, :5] = 2
    assert list(source.everything()) == ["a.png", "empty.png"]
    assert not classes_of(source, "empty.png").any()
    assert source.classes[1:] == ("ring", "two")
    assert np.array_equal(classes_of(source), expected)
    source = source_of("data", "data/coco.json", "objects")
    ids = mask_objects(source.mask("a.png"), source.coding).ids
    assert np.array_equal(ids < 0, EXPECTED == 1)
    assert np.bincount(ids[ids > 0]).tolist() == [0, 325, 50]
    images[0]["width"] = 200
    write(coco | {"annotations": []}, "data/coco.json")
    with pytest.raises(InputError, match="80 high and 200 wide"):
        source_of("data", "data/coco.json")


def test_labelme_with_each_kind_of_shape():
    scene("data/a.png")
    Image.fromarray(EXPECTED[20:50, 10:40] == 1).save(png := io.BytesIO(), "PNG")
    shapes = [
        {"shape_type": "mask", "points": [[10, 20], [39, 49]], "mask": base64.b64encode(png.getvalue()).decode()},
        {"shape_type": "rectangle", "points": [[70, 15], [60, 5]], "group_id": 0},
        {"points": [[80, 60], [95, 60], [95, 75], [80, 75]], "group_id": 0},
        {"shape_type": "circle", "points": [[60, 50], [60, 58]]},
        {"shape_type": "linestrip", "points": [[10, 70], [30, 70], [50, 70]]},
        {"shape_type": "point", "points": [[85, 30]]},
        {"shape_type": "rectangle", "points": [[0, 0], [9, 9]], "label": "__ignore__"},
    ]
    write({"shapes": [{"label": "cell"} | shape for shape in shapes], "imagePath": "..\\data\\a.png"}, "json/a.json")
    source = source_of("data", "json", "objects")
    ids = mask_objects(source.mask("a.png"), source.coding).ids
    assert np.array_equal(np.where(ids > 2, 0, ids.clip(0)), EXPECTED)
    assert (ids < 0).sum() == 81
    assert np.bincount(ids[ids > 2])[3:] == pytest.approx([201, 478, 79], abs=8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"type": "FeatureCollection", "features": [', "not whole JSON"),
        ("", "is empty"),
        ('{"type": "LineString", "coordinates": [[1, 2], [Infinity, 4]]}', "NaN or infinite"),
        ('{"name": 1}', "holds no shapes in a format"),
        ('{"images": [], "annotations": [{"id": 5, "image_id": 2}]}', "annotation 5 is broken"),
        ('{"shapes": [{"shape_type": "cuboid", "points": []}]}', "'cuboid'"),
        (json.dumps(feature(shapely.box(8.5, 47.3, 8.6, 47.4))), r"x 8\.5 to 8\.6.*x 500000 to 500050.*x -87"),
        (json.dumps([feature(RING)] * 4), "past the limit of 3"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(monkeypatch, text, words):
    scene()
    monkeypatch.setattr(limits, "MAX_POLYGONS", 3)
    Path("labels.geojson").write_text(text)
    with pytest.raises(InputError, match=words):
        source_of()


def test_no_file_causes_a_request():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/x"
        scene()
        Path("scene.tif.aux.xml").write_text(f"<PAMDataset><SRS>{address}</SRS></PAMDataset>")
        write([feature(on_map(RING, 4326))])
        assert classes_of(source_of()).any()
        write([feature(RING)], crs=address)
        with pytest.raises(InputError, match="no EPSG code"):
            source_of()
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_partly_labelled_scene_stops_until_its_area_is_given_or_the_rest_called_empty(filtra):
    scene(mask=np.zeros((400, 400)))
    write([feature(shapely.box(x, y, x + 9, y + 9)) for x in range(5, 190, 40) for y in range(5, 190, 40)])
    assert "--labelled-area" in filtra("inspect", "scene.tif", "--labels", "labels.geojson", status=2).err
    filtra("inspect", "scene.tif", "--labels", "labels.geojson", "--set", "data.blank_labels=empty")
    write([feature(on_map(shapely.box(0, 0, 200, 200), 4326))], "done.geojson")
    outcome = filtra("inspect", "scene.tif", "--labels", "labels.geojson", "--labelled-area", "done.geojson", "--json")
    assert outcome.json["classes"] == {"background": 200**2 - 25 * 81, "foreground": 25 * 81}
    assert "--labelled-area" not in outcome.err


def test_a_few_shapes_may_lie_near_each_other_by_chance(filtra):
    scene(mask=np.zeros((400, 400)))
    write([feature(shapely.box(x, y, x + 9, y + 9)) for x in (5, 120) for y in (5, 120)])
    assert filtra("inspect", "scene.tif", "--labels", "labels.geojson", "--json").json["classes"]["foreground"] == 324


@pytest.mark.parametrize("task", ["segment", "objects"])
def test_from_one_scene_and_its_polygons_to_outlines_on_the_map(filtra, monkeypatch, task):
    corners = [(x + y % 7, y + x % 5) for x in range(4, 180, 23) for y in range(4, 180, 19)]
    mask = np.zeros((200, 200))
    houses = [shapely.box(x, y, x + 11, y + 9) for x, y in corners]
    for x, y in corners:
        mask[y : y + 9, x : x + 11] = 1
    scene(mask=mask)
    write([feature(on_map(house, 4326), label="=house") for house in houses])
    flags = "--labels", "labels.geojson", "--task", task, *SMALL, *sets(model__channels="16,16"), "--max-steps", 60
    filtra("train", "--data", "scene.tif", *flags, "--out", "run")
    monkeypatch.setattr("filtra_cli.io.shapes.writing.BLOCK_SIDE", 64)
    (row,) = filtra("predict", "run", "scene.tif", "--out", "out", "--polygons", "--json").json
    written = json.loads(Path(row["polygons"]).read_text())
    outlines = [shapely.geometry.shape(item["geometry"]) for item in written["features"]]
    predicted = shapely.union_all(outlines)
    true = on_map(shapely.union_all(houses))
    assert written["crs"]["properties"]["name"].endswith("32616")
    assert len(outlines) == len(houses)
    assert predicted.intersection(true).area > 0.9 * predicted.union(true).area
    if task == "segment":
        assert written["features"][0]["properties"]["label"] == "=house"
    assert np.array_equal(classes_of(source_of(labels=row["polygons"])) > 0, tifffile.imread(row["mask"]) > 0)


def test_each_slide_takes_the_file_of_its_name():
    for name, outline in (("a", RING), ("b", PAIR)):
        scene("s.tif", tags=[])
        write([feature(outline, objectType="annotation")], f"export/{name}.geojson")
        Path("slides").mkdir(exist_ok=True)
        Path("s.tif").rename(f"slides/{name}.svs")
    source = source_of("slides", "export")
    assert all(np.array_equal(classes_of(source, f"{name}.svs"), n == EXPECTED) for n, name in enumerate("ab", 1))


def object_ids(**settings):
    source = source_of(task="objects", **settings)
    return mask_objects(source.mask("scene.tif"), source.coding).ids


def test_a_rotated_box_from_cvat_is_rotated_clockwise():
    scene()
    annotation = {"image_id": 0, "segmentation": [], "bbox": [20, 38, 60, 4], "attributes": {"rotation": 45}}
    write({"images": [{"id": 0, "file_name": "scene.tif"}], "annotations": [annotation]})
    classes = classes_of(source_of())
    assert classes[55, 65] == 1
    assert classes[25, 65] == 0
    assert classes[40, 75] == 0


@pytest.mark.parametrize("with_region", [False, True])
def test_an_object_drawn_among_qupaths_detections_is_one_of_them(with_region):
    scene()
    features = [feature(shapely.box(x, 10, x + 8, 18), objectType="detection") for x in (10, 30, 50)]
    features.append(feature(shapely.box(10, 40, 20, 50), objectType="annotation"))
    if with_region:
        features.append(feature(shapely.box(0, 0, 90, 80), objectType="annotation"))
    write(features)
    ids = object_ids()
    assert sorted(np.bincount(ids[ids > 0])[1:]) == [64, 64, 64, 100]
    assert (ids < 0).sum() == (800 if with_region else 0)


def test_each_point_of_a_multipoint_is_an_object():
    scene()
    write([feature(shapely.MultiPoint([(20, 20), (50, 20), (50, 60)]), objectType="annotation")])
    assert object_ids().max() == 3


@pytest.mark.parametrize(
    "far", [shapely.box(3.0, 1.0, 3.1, 1.1), shapely.box(10, 120, 11, 121)], ids=["far", "invalid"]
)
def test_a_shape_that_the_images_projection_does_not_cover_is_left_out(far):
    scene()
    write([feature(far), feature(on_map(RING, 4326))], crs="EPSG:4326")
    assert np.array_equal(classes_of(source_of()), EXPECTED == 1)
    write([feature(far)], crs="EPSG:4326")
    with pytest.raises(InputError, match=r"miss the image .* the image has x 500000 to 500050"):
        source_of()


@pytest.mark.parametrize("crs", ["urn:ogc:def:crs,crs:EPSG::32616,crs:EPSG::5703", "EPSG:32616+5703"])
def test_of_a_compound_coordinate_system_the_horizontal_part_counts(crs):
    scene()
    write([feature(on_map(RING))], crs=crs)
    assert np.array_equal(classes_of(source_of()), EXPECTED == 1)


def test_geojson_that_is_not_utf_8_is_refused():
    scene()
    write([feature(RING, label="forêt")], encoding="cp1252")
    with pytest.raises(InputError, match="line 1, is not UTF-8"):
        source_of()
