"""Which image gets which shapes, and what stops training."""

from pathlib import Path

import numpy as np
import pytest
import roifile
import shapely
from shape_examples import (
    EAST,
    EXPECTED,
    NORTH,
    PAIR,
    RING,
    UTM,
    classes_of,
    feature,
    ids_of,
    object_count,
    on_map,
    scene,
    source_of,
    write,
)

from filtra_cli.data.discovery.shape_files import is_labelled_by_shapes
from filtra_cli.errors import InputError
from filtra_cli.io.shapes import maps

CELL = [10, 10, 30, 30]
NUCLEUS = [20, 20, 8, 8]
YOLO_BOX = "0 0.5 0.5 0.2 0.2\n"
VOC_BOX = "<object><bndbox><xmin>1</xmin><ymin>1</ymin><xmax>9</xmax><ymax>9</ymax></bndbox></object>"


def save_text(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def coco(boxes_by_image, name="coco.json"):
    """Each image has a list of (class, box)."""
    annotations = [
        {"image_id": image, "category_id": label, "bbox": box}
        for image, boxes in boxes_by_image.items()
        for label, box in boxes
    ]
    write({"images": [{"id": image, "file_name": image} for image in boxes_by_image], "annotations": annotations}, name)


def scenes(*names):
    for name in names:
        scene(name)


def splits_of(source):
    return {split: list(part) for split, part in source.parts.items()}


def test_frames_that_were_never_annotated_are_not_taken_for_empty():
    scenes("data/a.png", "data/b.png", "data/c.png")
    coco({"a.png": [("cell", CELL)], "b.png": [], "c.png": []})
    with pytest.raises(InputError, match=r"2 of 3 images .*b\.png.*data\.blank_labels=unlabelled"):
        source_of("data", "coco.json")
    assert list(source_of("data", "coco.json", blank_labels="unlabelled").everything()) == ["a.png"]
    assert len(source_of("data", "coco.json", blank_labels="empty").everything()) == 3
    assert len(source_of("data", "coco.json", literal=True).everything()) == 3


def test_objects_within_objects_stop_until_one_class_is_dropped():
    scenes("data/a.png")
    coco({"a.png": [("cell", CELL), ("nucleus", NUCLEUS)]})
    with pytest.raises(InputError, match=r"'nucleus' lie within those of 'cell'.*a\.png.*drop_classes=nucleus"):
        source_of("data", "coco.json", "objects")
    assert (ids_of(source_of("data", "coco.json", "objects", drop_classes=["Nucleus"])) == 1).sum() == 900
    assert (ids_of(source_of("data", "coco.json", "objects", drop_classes=["cell"])) == 1).sum() == 64
    assert np.bincount(classes_of(source_of("data", "coco.json")).ravel())[1:].tolist() == [836, 64]


def test_objects_that_overlap_or_seldom_hide_each_other_train():
    scenes("data/a.png")
    others = [("nucleus", box) for box in ([36, 36, 8, 8], [60, 10, 8, 8], [60, 40, 8, 8])]
    coco({"a.png": [("cell", CELL), ("nucleus", NUCLEUS), *others]})
    assert object_count(source_of("data", "coco.json", "objects")) == 5


def test_classes_that_only_half_of_the_shapes_have_are_kept():
    scene()
    classed = [feature(RING, **{"class": "roof"}), feature(PAIR, **{"class": "pool"})]
    unclassed = [feature(shapely.box(x, 70, x + 5, 75), **{"class": None}) for x in (0, 10, 20)]
    write(classed + unclassed[:2])
    source = source_of()
    assert source.classes == ("background", "pool", "roof")
    assert (classes_of(source) == 255).sum() == 50
    assert source_of(literal=True).classes == ("background", "foreground")
    write(classed + unclassed)
    with pytest.raises(InputError, match=r"3 of the 5 shapes.*--target none"):
        source_of()
    assert source_of(target="class").classes == source.classes


def test_a_class_is_ignored_by_its_name_in_any_case():
    scene()
    write([feature(RING, label="roof"), feature(PAIR, label="Swimming pool")])
    source = source_of(ignore="swimming Pool")
    assert source.classes == ("background", "roof")
    assert np.array_equal(classes_of(source), np.where(EXPECTED == 2, 255, EXPECTED))


def test_classes_that_differ_only_in_case_are_one():
    scene()
    write([feature(RING, label="Roof"), feature(PAIR, label="roof")])
    assert np.array_equal(classes_of(source_of()), EXPECTED > 0)


def test_shapes_below_the_x_axis_stay_there_if_one_reaches_above_it():
    scene("scene.png")
    write([feature(shapely.box(10, -50, 40, -20)), feature(shapely.box(60, -10, 70, 2))])
    assert classes_of(source_of("scene.png")).sum() == 900 + 100


def test_the_shapes_of_a_namesake_in_another_folder_stay_there():
    scenes("data/train/0.png", "data/val/0.png")
    coco({"train/0.png": [("roof", CELL)], "val/0.png": [("forest", [50, 50, 9, 9])]})
    source = source_of("data/train", "coco.json", "objects")
    assert object_count(source) == 1
    assert set(np.unique(classes_of(source))) == {0, 1}
    assert source.classes == ("background", "roof")


def test_a_coco_file_for_each_split_finds_that_splits_images():
    scenes("data/train/0.png", "data/val/0.png")
    coco({"0.png": [("roof", CELL)], "1.png": []}, "json/instances_train.json")
    coco({"0.png": [("roof", NUCLEUS)], "1.png": []}, "json/instances_val.json")
    source = source_of("data", "json")
    assert [classes_of(source, key).sum() for key in ("train/0.png", "val/0.png")] == [900, 64]
    assert classes_of(source_of("data/val", "json")).sum() == 64


def test_a_yolo_data_set_keeps_its_splits_and_each_image_its_own_labels():
    scenes("set/images/train/0.png", "set/images/train/1.png", "set/images/val/0.png", "set/images/later/0.png")
    save_text("set/data.yaml", "train: images/train\nval: images/val\ntest: images/later\nnames:\n  0: ship")
    save_text("set/labels/train/0.txt", YOLO_BOX)
    save_text("set/labels/val/0.txt", YOLO_BOX + "0 0.1 0.1 0.1 0.1")
    save_text("set/labels/later/0.txt", "")
    source = source_of("set", None, "objects")
    assert splits_of(source) == {
        "test": ["images/later/0.png"],
        "train": ["images/train/0.png"],
        "val": ["images/val/0.png"],
    }
    assert [ids_of(source, key).max() for key in source.everything()] == [1, 2, 0]
    assert list(source.skipped) == [str(Path("set/images/train/1.png").resolve())]
    assert len(source_of("set", None, blank_labels="empty").part("train")) == 2


def test_an_image_without_labels_does_not_get_those_of_another_split():
    scenes("images/train/0.png", "images/train/1.png")
    save_text("labels/train/0.txt", YOLO_BOX)
    save_text("labels/val/1.txt", YOLO_BOX)
    assert list(source_of("images/train", "labels").everything()) == ["0.png"]


def test_a_voc_data_set_keeps_its_splits_and_leaves_out_its_previews():
    for stem, split in (("a", "train"), ("b", "test")):
        scenes(f"voc/JPEGImages/{stem}.jpg", f"voc/AnnotationsVisualization/{stem}.jpg")
        save_text(f"voc/Annotations/{stem}.xml", f"<annotation><filename>a.jpg</filename>{VOC_BOX}</annotation>")
        save_text(f"voc/ImageSets/Main/{split}.txt", stem)
    source = source_of("voc", None, "objects", blank_labels="empty")
    assert is_labelled_by_shapes(Path("voc"))
    assert splits_of(source) == {"train": ["JPEGImages/a.jpg"], "test": ["JPEGImages/b.jpg"]}
    assert object_count(source) == 2


def test_class_folders_are_classified_whatever_lies_beside_them():
    scenes("data/cat/a.png", "data/dog/b.png")
    save_text("data/cat/a.xml", f"<annotation>{VOC_BOX}</annotation>")
    assert not is_labelled_by_shapes(Path("data"))
    assert is_labelled_by_shapes(Path("data/cat"))
    assert not is_labelled_by_shapes(Path("data/dog"))


def test_a_roi_set_is_for_the_only_image_beside_it():
    for folder, side in (("a", 5), ("b", 7)):
        scene(f"data/{folder}/image.png")
        roi = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, right=side, bottom=side)
        roifile.roiwrite(f"data/{folder}/RoiSet.zip", [roi])
    source = source_of("data", None)
    assert [classes_of(source, key).sum() for key in source.everything()] == [25, 49]
    assert classes_of(source_of("data/a/image.png", "data")).sum() == 25


def test_shapes_in_two_formats_are_never_drawn_twice():
    scenes("data/a.png")
    save_text("data/a.txt", YOLO_BOX)
    save_text("data/a.xml", f"<annotation>{VOC_BOX}</annotation>")
    with pytest.raises(InputError, match=r"two formats.*a\.txt.*a\.xml"):
        source_of("data", None)
    write([feature(RING)], "data/a.geojson")
    assert np.array_equal(classes_of(source_of("data", None)), EXPECTED == 1)
    write({"type": "FeatureCollection", "generator": "filtra", "features": [feature(RING)]}, "data/a.geojson")
    with pytest.raises(InputError, match="two formats"):
        source_of("data", None)


def test_shapes_go_into_a_manifest_and_come_back_from_it(filtra):
    scenes("data/a.png", "data/b.png", "data/c.png", "data/unlabelled.png")
    coco({"a.png": [("cell", CELL)], "b.png": [("cell", NUCLEUS)], "c.png": [("cell", [1, 1, 2, 2])]})
    filtra("inspect", "data", "--labels", "coco.json", "--manifest", "manifest.csv")
    source = source_of("manifest.csv", None)
    pixels = {key: classes_of(source, key).sum() for key in source.everything()}
    assert pixels == {"data/a.png": 900, "data/b.png": 64, "data/c.png": 4}


def test_a_manifest_pairs_images_with_shapes_of_any_name():
    scenes("a.png", "b.png")
    write([feature(RING)], "b.geojson")
    save_text("a.txt", YOLO_BOX)
    save_text("manifest.csv", "image,mask,split\na.png,b.geojson,train\nb.png,a.txt,test\n")
    source = source_of("manifest.csv", None, target="none")
    assert splits_of(source) == {"train": ["a.png"], "test": ["b.png"]}
    assert [classes_of(source, key).sum() for key in ("a.png", "b.png")] == [800, 320]


def test_files_on_a_map_find_their_tiles_without_trying_each(monkeypatch):
    tiles = 8
    for number in range(tiles):
        tie_point = (33922, 12, 6, (0, 0, 0, EAST + 50 * number, NORTH, 0), True)
        scene(f"tiles/tile{number}.tif", [UTM[0], tie_point, UTM[2]])
        square = shapely.box(100 * number + 10, 10, 100 * number + 11 + number, 11)
        write([feature(on_map(square, 4326))], f"labels/area{tiles - number}.geojson")
    asked = []
    image_system = maps.image_system
    monkeypatch.setattr(maps, "image_system", lambda geometry, path: asked.append(path) or image_system(geometry, path))
    source = source_of("tiles", "labels")
    assert [classes_of(source, key).sum() for key in source.everything()] == list(range(1, tiles + 1))
    assert len(asked) == tiles


def test_images_without_shapes_are_never_opened():
    scenes("data/a.png")
    save_text("data/a.txt", YOLO_BOX)
    save_text("data/broken.png", "no image")
    assert list(source_of("data", "data").everything()) == ["a.png"]
