import socket
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import roifile
import shapely
import shapely.affinity
import tifffile
from roifile import ROI_SUBTYPE, ROI_TYPE, ImagejRoi
from shape_examples import EXPECTED, PAIR, RING, classes_of, feature, ids_of, on_map, scene, source_of, write

from filtra_cli.data.split_names import are_polygons
from filtra_cli.errors import InputError
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.raster import Frame
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout
from filtra_cli.io.shapes.writing import write_boxes, write_class_names, write_polygons, write_rois

HEIGHT, WIDTH = EXPECTED.shape
BOXES = [
    ("forêt", shapely.box(0, 20, 40, 50)),
    ("no", shapely.box(60, 5, 71, 16)),
    ("no", shapely.box(80, 60, 100, 80)),
]
OUTLINES = [
    ("forêt", shapely.Polygon([(5, 21), (40, 12), (47, 50), (22, 37), (9, 62)])),
    ("no", shapely.Polygon([(60, 30), (75, 11), (94, 26), (79, 45)])),
]


def save_text(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding)
    return name


def corners(outline):
    return np.array(outline.exterior.coords[:-1])


def elements(**values):
    return "".join(f"<{tag}>{value}</{tag}>" for tag, value in values.items())


def as_geojson(shapes):
    write([feature(outline, label=label) for label, outline in shapes])
    return "labels.geojson"


def as_coco(shapes):
    categories = [{"id": label, "name": label} for label, _ in shapes]
    annotations = [
        {"image_id": 1, "category_id": label, "segmentation": [corners(outline).ravel().tolist()]}
        for label, outline in shapes
    ]
    images = [{"id": 1, "file_name": "scene.tif"}]
    write({"images": images, "categories": categories, "annotations": annotations}, "coco.json")
    return "coco.json"


def as_labelme(shapes):
    write(
        {"shapes": [{"label": label, "points": corners(outline).tolist()} for label, outline in shapes]}, "scene.json"
    )
    return "scene.json"


def as_voc(shapes):
    objects = ""
    for label, outline in shapes:
        left, top, right, bottom = map(int, outline.bounds)
        body = elements(name=label, bndbox=elements(xmin=left + 1, ymin=top + 1, xmax=right, ymax=bottom))
        if not outline.equals(outline.envelope):
            points = [elements(**{f"x{n}": x, f"y{n}": y}) for n, (x, y) in enumerate(corners(outline), 1)]
            body += elements(polygon="".join(points))
        objects += elements(object=body)
    header = elements(filename="its old name.jpg", size=elements(width=WIDTH, height=HEIGHT))
    return save_text("scene.xml", elements(annotation=header + objects), "utf-16")


def as_yolo(shapes):
    lines = ""
    for label, outline in shapes:
        points = corners(outline) / (WIDTH, HEIGHT)
        is_box = outline.equals(outline.envelope)
        values = [*points.mean(0), *np.ptp(points, axis=0)] if is_box else points.ravel()
        lines += f"{int(label == 'no')} {' '.join(f'{value:.6f}' for value in values)}\r\n"
    save_text("data.yaml", "names: [forêt, no]")
    return save_text("labels/scene.txt", lines, "utf-8-sig")


def as_imagej(shapes):
    rois = [ImagejRoi.frompoints(corners(outline)) for _, outline in shapes]
    for roi, (label, _) in zip(rois, shapes, strict=True):
        roi.props = f"class: {label}\n"
    roifile.roiwrite("RoiSet.zip", rois)
    return "RoiSet.zip"


def region(points, **attributes):
    vertices = "".join(f'<Vertex X="{x}" Y="{y}"/>' for x, y in points)
    text = " ".join(f'{name}="{value}"' for name, value in attributes.items())
    return f"<Region {text}>{elements(Vertices=vertices)}</Region>"


def as_aperio(shapes):
    layers = [
        f'<Annotation Name="{label}">{elements(Regions=region(corners(outline), Type=0))}</Annotation>'
        for label, outline in shapes
    ]
    return save_text("scene.xml", elements(Annotations="".join(layers)))


def save_layer(name, shapes, crs="EPSG:32616", **options):
    geometries = shapely.to_wkb([outline for _, outline in shapes])
    labels = np.array([label for label, _ in shapes], object)
    pyogrio.raw.write(name, geometries, [labels], ["class"], geometry_type="Polygon", crs=crs, **options)
    return name


def as_shapefile(shapes):
    save_layer("labels.shp", [(label, on_map(outline, 4326)) for label, outline in shapes], "EPSG:4326")
    for path in list(Path().glob("labels.*")):
        path.rename(path.with_stem("what! a name"))  # pyogrio takes "!" for the end of an archive's path
    return "what! a name.shp"


def as_geopackage(shapes):
    return save_layer("labels.gpkg", [(label, on_map(outline)) for label, outline in shapes])


@pytest.mark.parametrize("shapes", [BOXES, OUTLINES], ids=["boxes", "outlines"])
@pytest.mark.parametrize(
    "save", [as_geojson, as_coco, as_labelme, as_voc, as_yolo, as_imagej, as_aperio, as_shapefile, as_geopackage]
)
def test_the_same_shapes_give_the_same_label_image_in_every_format(save, shapes):
    scene()
    y, x = np.indices(EXPECTED.shape) + 0.5
    expected_ids = np.zeros(EXPECTED.shape, int)
    expected_classes = np.zeros(EXPECTED.shape, int)
    on_an_edge = np.zeros(EXPECTED.shape, bool)  # a pixel's centre that lies exactly on one may go either way
    for number, (label, outline) in enumerate(shapes, 1):
        inside = shapely.contains_xy(outline, x, y)
        expected_ids[inside] = number
        expected_classes[inside] = 1 if label == "forêt" else 2
        on_an_edge |= shapely.dwithin(outline.boundary, shapely.points(x, y), 1e-3)
    source = source_of(labels=save(shapes), task="objects")
    assert on_an_edge.sum() < 10
    assert source.classes == ("background", "forêt", "no")
    assert np.array_equal(ids_of(source)[~on_an_edge], expected_ids[~on_an_edge])
    assert np.array_equal(classes_of(source)[~on_an_edge], expected_classes[~on_an_edge])


@pytest.mark.parametrize(
    "body",
    [
        elements(robndbox=elements(cx=50, cy=40, w=60, h=4, angle=np.pi / 4)),
        elements(
            bndbox=elements(xmin=21, ymin=39, xmax=80, ymax=42),
            attributes=elements(attribute=elements(name="rotation", value=45)),
        ),
    ],
    ids=["roLabelImg", "CVAT"],
)
def test_a_rotated_box_in_voc_is_rotated_clockwise(body):
    scene()
    classes = classes_of(source_of(labels=save_text("scene.xml", elements(annotation=elements(object=body)))))
    assert classes[[55, 25, 40], [65, 65, 75]].tolist() == [1, 0, 0]


def test_a_difficult_object_in_voc_is_ignored():
    scene()
    easy = elements(bndbox=elements(xmin=1, ymin=1, xmax=5, ymax=5))
    difficult = elements(difficult=1, bndbox=elements(xmin=11, ymin=11, xmax=20, ymax=20))
    save_text("scene.xml", elements(annotation=elements(object=easy) + elements(object=difficult)))
    ids = ids_of(source_of(labels="scene.xml", task="objects"))
    assert (ids == 1).sum() == 25
    assert (ids < 0).sum() == 100


def test_aperios_ellipses_holes_and_rulers():
    scene()
    regions = [
        region(corners(shapely.box(10, 20, 40, 50)), Type=1),
        region(corners(shapely.box(20, 30, 30, 40)), Type=0, NegativeROA=1),
        region([(90, 40), (50, 20)], Type=2),
        region([(0, 70), (90, 70)], Type=4),
    ]
    save_text("scene.xml", elements(Annotations=elements(Annotation=elements(Regions="".join(regions)))))
    ids = ids_of(source_of(labels="scene.xml", task="objects", line_width=3))
    assert ids.max() == 2
    assert np.array_equal(ids == 1, EXPECTED == 1)
    assert (ids == 2).sum() == pytest.approx(np.pi * 20 * 10, abs=6)


def test_imagejs_rectangles_ovals_groups_and_text():
    scene()
    rois = [
        ImagejRoi(roitype=ROI_TYPE.RECT, name="a", left=10, top=20, right=40, bottom=50, group=1),
        ImagejRoi(roitype=ROI_TYPE.OVAL, name="b", left=50, top=20, right=90, bottom=40, group=2),
        ImagejRoi(roitype=ROI_TYPE.RECT, name="c", right=30, bottom=10, subtype=ROI_SUBTYPE.TEXT, text="a remark"),
    ]
    roifile.roiwrite("scene_RoiSet.zip", rois)
    source = source_of(labels="scene_RoiSet.zip")
    assert source.classes == ("background", "group 1", "group 2")
    assert (classes_of(source)[20:50, 10:40] == 1).all()
    assert np.bincount(classes_of(source).ravel())[1:] == pytest.approx([900, np.pi * 20 * 10], abs=6)
    assert source_of(labels="scene_RoiSet.zip", target="name").classes == ("background", "a", "b")


def test_each_point_of_imagejs_multi_point_tool_is_an_object_on_its_pixel():
    scene()
    roi = ImagejRoi.frompoints([(20, 30), (50, 60)])
    roi.roitype = ROI_TYPE.POINT
    roi.tofile("0001-0002.roi")
    ids = ids_of(source_of(labels="0001-0002.roi", task="objects", line_width=1))
    assert np.argwhere(ids).tolist() == [[30, 20], [60, 50]]


@pytest.mark.parametrize(
    ("yaml", "line"),
    [("", "0 0.25 0.5 0.3 0.25 0.97"), ("kpt_shape: [1, 3]", "0 0.25 0.5 0.3 0.25 0.2 0.4 2")],
    ids=["confidence", "keypoints"],
)
def test_yolos_further_columns_are_no_corners(yaml, line):
    scene()
    save_text("data.yaml", f"names:\n  0: ship\n{yaml}")
    rows, columns = classes_of(source_of(labels=save_text("scene.txt", line))).nonzero()
    assert (rows.min(), rows.max(), columns.min(), columns.max(), len(rows)) == (30, 49, 10, 39, 600)


def test_a_text_file_is_yolo_or_a_table_by_what_it_holds():
    assert are_polygons(save_text("scene.txt", "0 0.5 0.5 0.1 0.1"))
    assert not are_polygons(save_text("table.txt", "name label\n0.png 3"))


def test_a_geopackage_with_several_layers_needs_a_target():
    scene()
    save_layer("labels.gpkg", [("x", on_map(RING))], layer="roofs")
    save_layer("labels.gpkg", [("x", on_map(part)) for part in PAIR.geoms], layer="yards")
    with pytest.raises(InputError, match=r"roofs, yards.*--target layer"):
        source_of(labels="labels.gpkg")
    source = source_of(labels="labels.gpkg", target="layer")
    assert source.classes == ("background", "roofs", "yards")
    assert np.array_equal(classes_of(source), EXPECTED)


def test_a_shapefile_in_a_system_without_a_code_is_reprojected():
    scene()
    shifted = "+proj=tmerc +lon_0=-87 +k=0.9996 +x_0=400000 +datum=WGS84"
    save_layer("labels.shp", [("a", shapely.affinity.translate(on_map(RING), -100_000))], shifted)
    assert np.array_equal(classes_of(source_of(labels="labels.shp")), EXPECTED == 1)
    Path("labels.dbf").unlink()
    with pytest.raises(InputError, match=r"needs labels\.dbf"):
        source_of(labels="labels.shp")


ENTITIES = "".join(f'<!ENTITY e{number + 1} "{f"&e{number};" * 10}">' for number in range(9))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("scene.xml", f'<!DOCTYPE a [<!ENTITY e0 "x">{ENTITIES}]><annotation>&e9;</annotation>', "XML entity 'e0'"),
        ("scene.xml", '<!DOCTYPE a [<!ENTITY e SYSTEM "scene.tif">]><Annotations>&e;</Annotations>', "XML entity"),
        ("scene.xml", "<annotation><object>", "not whole XML"),
        ("scene.xml", "<annotation><object/></annotation>", "object 1 is broken: it has no <bndbox/xmin>"),
        ("scene.xml", "<html/>", "holds no shapes"),
        ("scene.txt", "0 0.5 0.5 0.1 0.1\n0 50 40 10 10", "line 2.*not fractions"),
        ("scene.txt", "0 0.5 0.5 0.1 0.1\n0 nan 0.5 0.1 0.1", "line 2"),
        ("scene.txt", "1 0.5 0.5 0.1 0.1", r"classes\.txt has no class 1"),
        ("scene.roi", "Iout", "Cannot read the ImageJ ROIs"),
        ("scene.gpkg", "SQLite format 3\0 and no more", "Cannot read"),
        ("scene.kml", "<kml/>", "holds no shapes"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(name, text, words):
    scene()
    save_text("classes.txt", "ship")
    with pytest.raises(InputError, match=words):
        source_of(labels=save_text(name, text))


def test_no_file_makes_gdal_fetch_anything():
    scene()
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/x.geojson"
        layer = f'<OGRVRTLayer name="x"><SrcDataSource>{address}</SrcDataSource></OGRVRTLayer>'
        for name in ("virtual.shp", "virtual.gpkg"):
            with pytest.raises(InputError, match="does not start as"):
                source_of(labels=save_text(name, elements(OGRVRTDataSource=layer)))

        with closing(sqlite3.connect(as_geopackage(BOXES))) as database:
            database.execute("PRAGMA writable_schema = ON")
            sql = f"CREATE VIRTUAL TABLE remote USING VirtualOGR('{address}')"
            database.execute("INSERT INTO sqlite_master VALUES ('table', 'remote', 'remote', 0, ?)", [sql])
            database.commit()
        with pytest.raises(InputError, match="virtual table 'remote'"):
            source_of(labels="labels.gpkg")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


# What `predict` writes


def predicted(ids, labels=None, frame=None):
    """A label image as the writers take it."""
    canvas = Canvas(1, ids.shape, np.int32, False)
    canvas.paste(Box(0, 0, *ids.shape), ids)

    def properties(object_id):
        if not object_id:
            return None
        return {"label": labels[object_id - 1]} if labels else {}

    return canvas, OutputLayout(frame=frame), properties


def test_written_rois_are_read_back_with_their_holes_parts_and_classes():
    scene()
    ids = EXPECTED.copy()
    ids[70:, :7] = 3
    write_rois(Path("scene_RoiSet.zip"), [predicted(ids, ["a: 水", "b", "b"])])
    source = source_of(labels="scene_RoiSet.zip", task="objects")
    assert np.array_equal(ids_of(source), ids)
    assert source.classes == ("background", "a: 水", "b")
    rois = roifile.roiread("scene_RoiSet.zip")
    assert [roi.name for roi in rois] == ["0001", "0002", "0003"]
    assert shapely.Polygon(rois[2].coordinates()).equals(shapely.box(0, 70, 7, 80))


def test_an_image_without_objects_gets_rois_that_are_read_back():
    scene("data/a.png")
    scene("data/b.png")
    write_rois(Path("data/a_RoiSet.zip"), [predicted(EXPECTED)])
    write_rois(Path("data/b_RoiSet.zip"), [predicted(0 * EXPECTED)])
    with zipfile.ZipFile("data/b_RoiSet.zip") as archive:
        assert archive.namelist() == []
    assert not ids_of(source_of("data", "data", "objects"), "b.png").any()


def test_written_boxes_are_rotated_stay_within_the_image_and_are_read_back():
    scene()
    y, x = np.indices(EXPECTED.shape) + 0.5
    bar = shapely.affinity.rotate(shapely.box(25, 36, 75, 44), 30)
    cut_bar = shapely.affinity.translate(bar, 40, -30)
    ids = shapely.contains_xy(bar, x, y) + 2 * shapely.contains_xy(cut_bar, x, y)
    canvas, _, properties = predicted(ids, ["ship", "pier"])
    write_boxes(Path("scene.txt"), canvas, properties, ("pier", "ship"))
    write_class_names(Path("classes.txt"), ("pier", "ship"))
    rows = np.loadtxt("scene.txt")
    assert rows[:, 0].tolist() == [1, 0]
    assert rows[:, 1:].min() >= 0
    assert rows[:, 1:].max() <= 1
    source = source_of(labels="scene.txt", task="objects")
    assert source.classes == ("background", "pier", "ship")
    assert np.array_equal(ids_of(source)[ids > 0], ids[ids > 0])
    assert (ids_of(source) == 1).sum() < 1.25 * bar.area


@pytest.mark.parametrize("name", ["stack.geojson", "stack_RoiSet.zip"])
@pytest.mark.parametrize(("axes", "shape"), [("Z", (4,)), ("T", (4,)), ("TZ", (2, 2))])
def test_shapes_of_a_stack_come_back_on_their_own_plane(name, axes, shape):
    tifffile.imwrite("stack.tif", np.zeros((*shape, 80, 100), np.uint8), imagej=True, metadata={"axes": f"{axes}YX"})
    planes = [np.roll(EXPECTED, number, axis=1) for number in range(4)]
    frames = [predicted(ids, frame=Frame(number, shape, axes)) for number, ids in enumerate(planes)]
    if name.endswith(".zip"):
        write_rois(Path(name), frames)
    else:
        write_polygons(Path(name), frames, instances=True)
    for number, ids in enumerate(planes):
        read_back = ids_of(source_of("stack.tif", name, "objects", plane=str(number + 1)))
        assert np.array_equal(read_back > 0, ids > 0)
        assert read_back.max() == 2
    with pytest.raises(InputError, match=r"several planes.*--plane N"):
        source_of("stack.tif", name, "objects", plane="max")
