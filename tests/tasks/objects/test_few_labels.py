"""Objects from dots, from boxes, from some of their outlines, and from few images."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from examples import drops, write_objects
from helpers import SMALL, save, sets

import filtra_cli
from filtra_cli.config.datasets import ObjectRules
from filtra_cli.data.datasets import load_dataset
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of
from filtra_cli.tasks.objects.matching import match, match_by_position
from filtra_cli.tasks.objects.pixel_codes import CLASS_COLUMN, ids_of

OBJECTS = ["--task", "objects"]
RECIPE = [*OBJECTS, *SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03), "--json"]
BOXES = "image_path,xmin,ymin,xmax,ymax,label"


def samples(images, **options):
    generator = np.random.default_rng(0)
    return [drops(generator, **options) for _ in range(images)]


def write_marks(drawn, header="image,x,y", cells=lambda x, y: f"{x},{y}"):
    """Write images/ and marks.csv, and return the flags that name them."""
    lines = [header]
    for number, (image, _, points) in enumerate(drawn):
        save(f"images/p{number}.png", image)
        lines += [f"p{number}.png,{cells(x, y)}" for x, y, _ in points]
    Path("marks.csv").write_text("\n".join(lines))
    return ["images", "--labels", "marks.csv"]


def load(path, **settings):
    config = resolve("objects", None, {"data.path": path} | {f"data.{key}": value for key, value in settings.items()})
    return load_dataset(config, labels_of(config))


def test_dots_train_a_network_that_is_scored_by_position(filtra):
    data = write_marks(samples(20))
    result = filtra("train", "--data", *data, *RECIPE, "--max-steps", 150, "--out", "run").json
    assert result["f1"] > 90
    assert result["f1_by_iou"]["0.5"] is None
    assert filtra("eval", "run", "--json").json["loss"] == pytest.approx(result["loss"])

    write_objects(Path("outlined"), [drops(np.random.default_rng(seed)) for seed in (7, 8, 9)])
    Path("outlined/points.csv").unlink()
    assert filtra("eval", "run", "--data", "outlined", "--json").json["f1"] > 85
    row = filtra_cli.predict("run", "outlined/images/p0.png")["objects"][0]
    assert row["mean_1"] > 100
    assert "perimeter" not in row


@pytest.mark.parametrize("radius", [5, 12, 30])
@pytest.mark.parametrize("dark", [False, True])
def test_the_size_of_dotted_objects_is_read_from_the_images(filtra, radius, dark):
    drawn = samples(5, shape=(10 * radius, 10 * radius), count=6, radius=radius)
    data = write_marks([(255 - image if dark else image, ids, points) for image, ids, points in drawn])
    facts = filtra("inspect", *data, *OBJECTS, "--json").json
    assert facts["objects"] == 30
    assert facts["object_size"] == pytest.approx(2 * radius, rel=0.25)


def test_boxes_give_their_pixels_and_classes_and_only_named_images_count():
    for number, (image, _, _) in enumerate(samples(7)):
        save(f"images/p{number}.png", image)
    rows = [f"p{number}.png,{box}" for number in range(5) for box in ("3,4,13,10,ship", "20,20,26,40,boat")]
    Path("boxes.csv").write_text("\n".join([BOXES, *rows, "p5.png,,,,,"]))
    data = load("images", labels="boxes.csv")
    assert sorted(key for keys in data.assignment.values() for key in keys) == [f"p{n}.png" for n in range(6)]

    scene = data.train.scenes[0]
    expected = np.zeros((48, 48), int)
    expected[4:10, 3:13] = 1
    expected[20:40, 20:26] = 2
    assert np.array_equal(ids_of(scene.classes()), expected)
    assert [data.spec.classes[int(index)] for index in scene.table[1:, CLASS_COLUMN]] == ["ship", "boat"]


def test_the_dots_of_one_patient_stay_in_one_split():
    lines = ["image,x,y,donor"]
    for number, (image, _, points) in enumerate(samples(30)):
        save(f"images/p{number}.png", image)
        lines += [f"p{number}.png,{x},{y},D{number // 3}" for x, y, _ in points]
    Path("dots.csv").write_text("\n".join(lines))
    assignment = load("images", labels="dots.csv").assignment
    donors = [{int(key[1:-4]) // 3 for key in keys} for keys in assignment.values()]
    assert sum(map(len, donors)) == 10


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["image,x,y", "p0.png,5,90"], "line 2: x 5, y 90 lies outside"),
        (["image,x,y", "p0.png,0.2,0.5", "p0.png,0.7,0.1"], "fractions"),
        (["image,x,y", "p0.png,5,9", "p0.png,5,"], "line 3: a coordinate is empty"),
        ([BOXES, "p0.png,20,20,8,8,cell"], "ends before it starts"),
        ([BOXES, "p0.png,2,2,30,30,cell", "p0.png,9,9,15,15,nucleus"], "'nucleus' of line 3 lies inside the 'cell'"),
    ],
)
def test_marks_that_cannot_be_right_are_refused(filtra, lines, cause):
    data = write_marks(samples(1))
    Path("marks.csv").write_text("\n".join(lines))
    assert cause in filtra("inspect", *data, *OBJECTS, status=2).err


def test_each_object_is_matched_by_position_once_and_to_the_nearest():
    truth = np.zeros((30, 60), np.int32)
    truth[10:13, 10:13] = 1
    truth[10:13, 50:53] = 2
    prediction = np.zeros_like(truth)
    prediction[14:17, 10:13] = 1
    prediction[10:13, 12:15] = 2
    prediction[20:23, 50:53] = 3
    matches = match_by_position(truth, prediction, ObjectRules(dot_radius=2))
    assert (matches.true.tolist(), matches.predicted.tolist()) == ([1], [2])
    assert matches.missed.tolist() == [2]
    assert matches.false.tolist() == [1, 3]
    assert match_by_position(truth, 0 * truth, ObjectRules(dot_radius=2)).counts == (2, 0)
    assert match_by_position(0 * truth, truth, ObjectRules(dot_radius=2)).counts == (0, 2)


def write_partly_drawn():
    """A quarter of the objects have an outline."""
    drawn = samples(30, shape=(64, 64), count=8)
    write_objects(Path("data"), [(image, np.where(ids <= 2, ids, 0), []) for image, ids, _ in drawn])


def test_labels_that_leave_most_objects_undrawn_fail_and_name_the_flag(filtra):
    write_partly_drawn()
    outcome = filtra("train", "--data", "data", *RECIPE, "--max-steps", 150, "--out", "run", status=2)
    assert "--partial" in outcome.err
    assert not Path("run/result.json").exists()


def test_some_outlines_suffice_and_no_score_needs_the_others(filtra):
    write_partly_drawn()
    flags = *RECIPE, "--partial", "--max-steps", 150
    result = filtra("train", "--data", "data", *flags, "--out", "run").json
    assert result["recall"] > 75
    assert result["precision"] is None
    assert result["f1"] is None

    image, truth, _ = drops(np.random.default_rng(7), (120, 120), 24)
    matches = match(truth, filtra_cli.predict("run", image)["mask"].astype(np.int32))
    assert 2 * len(matches.true) / sum(matches.counts) > 0.8


@pytest.mark.parametrize("images", [3, 4])
def test_most_of_each_of_a_few_images_trains(filtra, images):
    write_objects(Path("data"), samples(images, shape=(160, 160), count=20))
    assert filtra("inspect", "data", *OBJECTS, "--json").json["objects"] == 20 * images
    trained_pixels = Counter()
    for area in load("data").areas:
        if area["split"] == "train":
            trained_pixels[area["image"]] += area["width"] * area["height"]
    assert len(trained_pixels) == images
    assert min(trained_pixels.values()) > 160**2 / 2


def test_a_run_that_was_stored_with_three_whole_images_keeps_them():
    write_objects(Path("data"), samples(3, shape=(160, 160)))
    assert not load("data", cut_few=False).areas
