"""Discovery gives one reading of a folder and its table, or stops and names the flag that settles it."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import dataset, save

from filtra_cli.data.datasets.opening import open_source
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of

SHAPES = ("disc", "ring")
NAMES = [f"{number:03}.png" for number in range(24)]
# Eight patients of three images, listed in turns, so that neither the order nor the label gives a patient away.
PATIENTS = [f"P{number % 8:03}" for number in range(24)]


def write_images(paths):
    rng = np.random.default_rng(0)
    for path in paths:
        save(Path("data", path), rng.integers(0, 256, (8, 8), np.uint8))


def write_table(**columns):
    """labels.csv, and the images of `NAMES` unless there are some already."""
    if not Path("data").exists():
        write_images(NAMES)
    columns = {"image": NAMES} | columns
    with open("labels.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def overrides(task, settings):
    table = {"data.labels": "labels.csv"} if Path("labels.csv").exists() else {}
    return {"task": task, "data.path": "data"} | table | {f"data.{key}": value for key, value in settings.items()}


def discover(task="classify", **settings):
    return open_source(labels_of(resolve("images", None, overrides(task, settings))))


def labels(task="classify", **settings):
    return list(discover(task, **settings).everything().values())


def split_sizes(**settings):
    return {split: len(part) for split, part in discover(**settings).parts.items()}


def assignment(**settings):
    return dataset("images", overrides("classify", settings)).assignment


# Splits


@pytest.mark.parametrize(
    ("layout", "train", "test"),
    [
        ("{split}/{shape}", "seg_train", "seg_test"),
        ("{split}/{shape}", "Training", "Testing"),
        ("{split}/{shape}", "trainSet", "test2017"),
        ("archive/{split}/{split}/{shape}", "seg_train", "seg_test"),
        ("{shape}/{split}", "train", "test"),
    ],
)
def test_split_folders_are_no_classes(layout, train, test):
    for split, names in ((train, NAMES[:4]), (test, NAMES[4:6])):
        write_images(f"{layout.format(split=split, shape=shape)}/{name}" for shape in SHAPES for name in names)
    assert set(labels()) == set(SHAPES)
    assert split_sizes() == {"train": 8, "test": 4}


def test_classes_may_have_a_split_in_their_names():
    write_images(f"{name}/{number}.png" for name in ("train_station", "test_tube", "car") for number in range(3))
    assert Counter(labels()) == {"train_station": 3, "test_tube": 3, "car": 3}


def test_two_levels_that_may_each_be_the_classes_stop():
    write_images(f"{site}/{shape}/{name}" for site in ("learn", "holdout") for shape in SHAPES for name in NAMES[:2])
    with pytest.raises(InputError, match=r"holdout, learn, or disc, ring.*data\.class_level"):
        discover()
    assert set(labels(class_level=1)) == {"learn", "holdout"}
    assert set(labels(class_level=2)) == set(SHAPES)


@pytest.mark.parametrize(
    "folders",
    [("train", "test"), ("train_images", "test_images"), ("images", "test"), ("training set/a", "training set/test")],
)
def test_split_folders_count_beside_a_table(folders):
    write_images(f"{folders[number >= 18]}/{name}" for number, name in enumerate(NAMES))
    write_table(label=SHAPES * 12)
    assert split_sizes() == {"train": 18, "test": 6}


@pytest.mark.parametrize(
    ("heading", "train", "test"),
    [("partition", "train", "test"), ("dataset", "Training", "TEST"), ("is_test", 0, 1), ("isTrain", True, False)],
)
def test_a_column_of_splits_is_known_by_its_cells(heading, train, test):
    write_table(shape=SHAPES * 12, **{heading: [train] * 18 + [test] * 6})
    assert split_sizes() == {"train": 18, "test": 6}
    assert set(labels()) == set(SHAPES)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"partition": [0] * 12 + [1, 2] * 6}, "holds 0, 1, 2"),
        ({"dataset": ["train", "test"] * 11 + ["train", "tset"]}, "line 25.*'tset'"),
        ({"fold1": ["train", "test"] * 12, "fold2": ["test", "train"] * 12}, "'fold1', 'fold2'"),
    ],
)
def test_splits_in_doubt_stop(columns, words):
    write_table(label=SHAPES * 12, **columns)
    with pytest.raises(InputError, match=f"{words}.*--split-column"):
        discover()
    assert split_sizes(split_column="none") == {"train": 24}


@pytest.mark.parametrize(
    ("fractions", "sizes"), [((0, 0), [24, 0, 0]), ((0, 0.25), [18, 0, 6]), ((0.25, 0), [18, 6, 0])]
)
def test_a_fraction_of_0_holds_nothing_out(fractions, sizes):
    write_table(label=SHAPES * 12)
    splits = assignment(val_fraction=fractions[0], test_fraction=fractions[1])
    assert [len(keys) for keys in splits.values()] == sizes


def test_the_train_limit_leaves_the_other_splits_whole():
    write_table(label=SHAPES * 12)
    data = dataset("images", overrides("classify", {"train_limit": 4, "test_fraction": 0.25}))
    assert (len(data.train), len(data.test)) == (4, 6)


# Groups


def assert_undivided(splits, group_of):
    groups = [{group_of(key) for key in keys} for keys in splits.values()]
    assert all(groups)
    assert sum(map(len, groups)) == len(set().union(*groups))


@pytest.mark.parametrize(
    ("heading", "cells", "classes"),
    [
        ("patient_number", PATIENTS, SHAPES * 12),
        ("donor", PATIENTS, [SHAPES[number // 12] for number in range(24)]),  # codes
        ("mouse", [number % 8 for number in range(24)], SHAPES * 12),  # each keeps to a label
        ("well id", [number % 8 for number in range(24)], [SHAPES[number // 12] for number in range(24)]),
        ("who", [name for name in ("Ann", "Bo", "Cy", "Di", "Ed", "Flo") for _ in range(4)], SHAPES * 12),  # in runs
    ],
)
def test_a_column_of_patients_is_known_by_its_cells(heading, cells, classes):
    write_table(label=classes, **{heading: cells})
    assert_undivided(assignment(), dict(zip(NAMES, cells, strict=True)).get)
    assert not discover(group_column="none").groups


@pytest.mark.parametrize(
    "cells",
    [
        ["M", "M", "F"] * 8,
        [64] * 24,
        ["round", "hollow"] * 12,  # the label in other words
        [number // 2 / 7 for number in range(24)],
        [20 + number % 7 for number in range(24)],
        [f"S{number}" for number in range(24)],
    ],
)
def test_an_attribute_is_no_group(cells):
    write_table(label=SHAPES * 12, extra=cells)
    assert not discover().groups


def test_lesions_stay_with_their_patients():
    lesions = [f"L{number % 16}" for number in range(24)]
    write_table(label=SHAPES * 12, lesion=lesions, donor=PATIENTS)
    assert sorted(Counter(discover().groups.values()).values()) == [3] * 8


def test_an_interval_counts_patients():
    write_table(label=SHAPES * 12, patient_id=PATIENTS)
    test = dataset("images", overrides("classify", {"test_fraction": 0.25})).test
    assert (len(test), len(set(test.group_numbers()))) == (6, 2)


@pytest.mark.parametrize("numbered_anew", [False, True])
def test_a_folder_of_a_patient_stays_in_one_split(numbered_anew):
    folders = [f"{SHAPES[number % 2]}/P{number // 2 if numbered_anew else number}" for number in range(8)]
    write_images(f"{folder}/{name}" for folder in folders for name in NAMES[:3])
    assert set(labels()) == set(SHAPES)
    assert_undivided(assignment(), lambda key: Path(key).parent)


def test_folders_of_kinds_are_no_groups():
    write_images(f"{folder}/{name}" for folder in ("good/all", "bad/dent", "bad/crack") for name in NAMES[:4])
    assert not discover().groups


def test_folders_of_categories_are_no_groups():
    paths = [f"{category}/{name}" for category in ("farm", "port", "road", "sea", "town") for name in NAMES[:8]]
    write_images(paths)
    write_table(image=paths, tags=["a", "a;b"] * 20)
    assert not discover("multilabel").groups


def test_a_patient_across_the_users_splits_stops():
    write_table(label=SHAPES * 12, donor=PATIENTS, split=["train"] * 20 + ["test"] * 4)
    with pytest.raises(InputError, match=r"'donor'.*'P004'.*--group-column none"):
        discover()


def test_too_few_patients_stop():
    write_images(f"{SHAPES[number % 2]}/P{number}/{name}" for number in range(3) for name in NAMES[:4])
    with pytest.raises(InputError, match=r"3 group.*--group-column none"):
        assignment()


# Names


@pytest.mark.parametrize(("folder", "words"), [("train", None), ("copy", "lines 2 and 4")])
def test_rows_of_another_folder_label_no_image_here(folder, words):
    write_images([f"{folder}/0.png", f"{folder}/1.png"])
    write_table(image=["train/0.png", "train/1.png", "val/0.png", "val/1.png"], tags=["a;b", "a", "forest", "forest"])
    if words:
        with pytest.raises(InputError, match=words):
            discover("multilabel", path=f"data/{folder}")
    else:
        assert labels("multilabel", path=f"data/{folder}") == [("a", "b"), ("a",)]


def test_two_columns_that_name_different_images_stop():
    write_table(path=NAMES[::-1], label=SHAPES * 12)
    with pytest.raises(InputError, match=r"data\.name_column"):
        discover()
    assert labels(name_column="path")[0] == "ring"


def test_row_numbers_are_no_names():
    write_table(image=NAMES[::-1], id=range(24), label=SHAPES * 12)
    assert labels()[0] == "ring"


# Labels


def test_classes_that_differ_in_case_are_one():
    write_images(f"{folder}/0.png" for folder in ("train/Cat", "train/Dog", "test/cat", "test/dog"))
    assert set(labels()) == {"Cat", "Dog"}
    write_table(image=["Cat/0.png", "Dog/0.png"], label=["a", "A"])
    assert set(labels(path="data/train")) == {"a", "A"}


def test_the_commonest_spelling_in_a_table_wins():
    write_table(label=["Cat", "cat", "cat", "dog"] * 6)
    assert Counter(labels()) == {"cat": 18, "dog": 6}
    assert len(set(labels(literal=True))) == 3


@pytest.mark.parametrize(
    "cells", [["pond", "road", "pond road"], ["haze;pond", "haze;road", "clear;road"], ['["a", "b"]', '["a"]', '["b"]']]
)
def test_lists_of_labels_are_no_classes(cells):
    write_table(tags=cells * 8)
    with pytest.raises(InputError, match="--task multilabel"):
        discover()
    assert len(set(labels(separator="none"))) == 3


def test_a_class_may_have_several_words():
    write_table(label=["oak", "red oak", "red pine"] * 8)
    assert len(set(labels())) == 3


@pytest.mark.parametrize("printed", [json.dumps, repr])
def test_printed_lists_lose_their_escapes(printed):
    sets = [["forêt", "水"], ['5" pipe', "road"], ["back\\slash", 'o\'clock "x"']]
    write_table(labels=[printed(names) for names in sets] * 8)
    assert labels("multilabel") == [tuple(names) for names in sets] * 8


@pytest.mark.parametrize(
    "columns",
    [
        {"tags": ["pond", "pond;road"] * 4 + [""] * 16},
        {"tags": ["pond", "", "", "pond;road", "", ""] * 4},
        {"pond": [1, 0] * 4 + [""] * 16, "road": [1] * 8 + [""] * 16},
    ],
)
def test_blank_rows_may_be_empty_or_unlabelled(columns):
    write_table(**columns)
    with pytest.raises(InputError, match=r"16 of the 24 rows.*data\.blank_labels"):
        discover("multilabel")
    assert len(labels("multilabel", blank_labels="unlabelled")) == 8
    assert labels("multilabel", blank_labels="empty").count(()) == 16


def test_a_blank_class_is_unlabelled():
    write_table(label=[*SHAPES * 4, *[""] * 16])
    assert len(labels()) == 8


@pytest.mark.parametrize("placeholder", [-999, 9999])
def test_a_number_for_unknown_stops(placeholder):
    write_table(count=[5, 9, 1, placeholder, 2, 7] * 4)
    with pytest.raises(InputError, match=f"line 5.*--ignore={placeholder}"):
        discover("regress")
    assert len(labels("regress", ignore=str(placeholder))) == 20
    assert len(labels("regress", ignore="none")) == 24


DEGREES = np.arange(24) * 15.0


@pytest.mark.parametrize(
    ("heading", "cells", "settings"),
    [
        ("angle", DEGREES, {}),
        ("angle_rad", np.radians(DEGREES), {}),
        ("Angle (radians)", np.radians(DEGREES), {}),
        ("angle", [f"{angle} rad" for angle in np.radians(DEGREES)], {}),
        ("angle", np.radians(DEGREES), {"angle_unit": "radians"}),
    ],
)
def test_a_declared_unit_is_believed(heading, cells, settings):
    write_table(**{heading: cells})
    assert labels("direction", angle_column=heading, **settings) == pytest.approx(DEGREES)


@pytest.mark.parametrize(("cells", "unit"), [(np.radians(DEGREES), "degrees"), (DEGREES, "radians")])
def test_angles_in_the_other_unit_stop(cells, unit):
    write_table(angle=cells)
    with pytest.raises(InputError, match=r"data\.angle_unit"):
        discover("direction", angle_column="angle", angle_unit=unit)


def test_an_earlier_releases_config_reads_as_it_did():
    write_images(f"{split}/{shape}/{name}" for split in ("a_train", "a_test") for shape in SHAPES for name in NAMES[:2])
    Path("config.yaml").write_text("format: 3\ndata:\n  path: data\n")
    source = open_source(labels_of(resolve(None, Path("config.yaml"))))
    assert source.everything()["a_test/disc/000.png"] == "a_test"


# Labels that are for another task


@pytest.mark.parametrize(
    ("heading", "label_of", "is_amount"),
    [
        ("label", lambda number: number % 12 / 4, True),
        ("label", lambda number: number, True),
        ("age", lambda number: 20 + number % 12, True),
        ("species", lambda number: number % 12, False),
        ("species_id", lambda number: 1000 + 7 * (number % 12), False),
    ],
)
def test_numbers_that_look_like_amounts_do_not_become_classes_unasked(heading, label_of, is_amount):
    names = [f"{number}.png" for number in range(48)]
    write_images(names)
    write_table(image=names, **{heading: [label_of(number) for number in range(48)]})
    if is_amount:
        with pytest.raises(InputError, match=r"--task regress.* data\.numeric_classes=true"):
            assignment()
    held_out = {"val_fraction": 0, "test_fraction": 0}
    assert len(assignment(numeric_classes=is_amount, **held_out)["train"]) == 48


def test_a_column_of_ids_is_not_the_label_only_because_no_other_is_left():
    write_table(donor=PATIENTS)
    with pytest.raises(InputError, match="--target"):
        labels()
    assert labels(target="donor") == PATIENTS
    write_table(stage=[f"T{number % 4}" for number in range(24)])
    assert set(labels()) == {"T0", "T1", "T2", "T3"}


def test_masks_in_class_folders_are_not_images_to_classify():
    images = [f"{shape}/{shape}{number}.png" for shape in SHAPES for number in range(6)]
    write_images(images)
    for image in images:
        save(f"data/{image.replace('.png', '_mask.png')}", np.tri(8, dtype=np.uint8) * 255)
    source = discover()
    assert sorted(source.everything()) == images
    assert Counter(source.skipped.values()) == {"a mask": 12}
