"""Several labels an image."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from examples import write_table
from helpers import dataset, task_for
from PIL import Image

from filtra_cli import load_model
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.errors import InputError
from filtra_cli.tasks.multilabel.labels import LabelSets
from filtra_cli.tasks.multilabel.metrics import average_precision
from filtra_cli.tasks.multilabel.task import Multilabel
from filtra_cli.tasks.multilabel.thresholds import best_threshold

NAMES = ("bare_soil", "scene", "water")
SETS = [tuple(name for bit, name in enumerate(NAMES) if number >> bit & 1) for number in range(8)]


def read(header, row, **settings):
    """`row` gives the cells of an image's labels, or a list of such rows."""
    Path("images").mkdir(exist_ok=True)
    lines = [header]
    for number, names in enumerate(SETS):
        Image.new("L", (4, 4), number).save(f"images/p{number}.png")
        cells = row(names)
        lines += [f"p{number},{text}" for text in (cells if isinstance(cells, list) else [cells])]
    Path("t.csv").write_text("\n".join(lines), "utf-8")
    return open_source(LabelSets(DataConfig(path="images", labels="t.csv", **settings)))


def ticks(yes, no):
    return lambda names: ",".join(yes if name in names else no for name in NAMES)


WIDE = "image," + ",".join(NAMES)


@pytest.mark.parametrize(
    ("header", "row", "settings"),
    [
        *((WIDE, ticks(*pair), {}) for pair in (("1", "0"), ("1.0", "0.0"), ("TRUE", "false"), ("x", ""), ("1", "-1"))),
        (WIDE, ticks("1.00E+00", "0.000000e+00"), {}),
        (f"{WIDE},width,notes", lambda names: ticks("1", "0")(names) + ",64,fine", {}),
        (f"{WIDE},checked", lambda names: ticks("1", "0")(names) + ",1", {"target": ",".join(NAMES)}),
        *(
            ("image,tags", lambda names, delimiter=delimiter: f'"{delimiter.join(names)}"', {})
            for delimiter in (" ", ", ", "; ", "|", "+", "\n")
        ),
        ("image,seen", lambda names: "/".join(names) or "none", {"separator": "/"}),
        ("image,labels,ok", lambda names: f'"{list(names)}",1', {}),
        ("image,labels", lambda names: str(np.array(names)), {}),
        ("image,choice", lambda names: '"{}"'.format(json.dumps({"choices": names}).replace('"', '""')), {}),
        ("image,label", lambda names: [*names] or [""], {}),
        ("image,label 1,label 2,label 3", lambda names: ",".join([*names, "", "", ""][:3]), {}),
    ],
)
def test_labels_as_people_write_them(header, row, settings):
    source = read(header, row, **settings)
    assert list(source.everything().values()) == SETS
    assert not source.groups


def test_a_row_of_totals_is_no_image():
    read(WIDE, ticks("1", "0"))
    Path("t.csv").write_text(Path("t.csv").read_text() + "\nTotal:,4,4,4")
    assert list(open_source(LabelSets(DataConfig(path="images", labels="t.csv"))).everything().values()) == SETS


def test_a_plus_sign_that_ends_a_name_is_no_delimiter():
    source = read("image,tags", lambda names: " ".join(f"{name}+" for name in names))
    assert source.everything()["p3.png"] == ("bare_soil+", "scene+")


def test_a_name_keeps_its_spaces_where_another_delimiter_separates_the_labels():
    for row in (lambda names: ";".join(names).replace("_", " "), lambda names: [n.replace("_", " ") for n in names]):
        assert read("image,label", row).everything()["p3.png"] == ("bare soil", "scene")


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        (WIDE, lambda names: ticks("1", "0")(names) if names else "0,0,2", "line 2, column 'water': '2' is neither"),
        (WIDE, lambda names: ticks("1", "0")(names) if names else "-1,0,0", "line 2, column 'bare_soil': '-1'"),
        ("image,a,a,b", ticks("1", "0"), "heading of its own"),
        ("image,seen,by", lambda names: "cat,me", "--target .*seen, by"),
        ("image,labels", lambda names: "['cat'", "line 2, column 'labels'"),
    ],
)
def test_a_bad_table_is_named_by_row_and_column(header, row, words):
    with pytest.raises(InputError, match=words):
        read(header, row)


def test_rare_labels_reach_every_split(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (100, 4, 4), np.uint8)
    write_table(
        tmp_path,
        "image,common,rare,rarer",
        [(x, n % 2, int(n % 25 == 1), int(n < 3)) for n, x in enumerate(images[2:], 0)],
    )
    data = dataset("images", {"task": "multilabel", "data.path": "images", "data.labels": "labels.csv"})
    assert all(split.labels.any(0).all() for split in (data.train, data.val, data.test))


def test_an_array_of_ones_and_zeros(filtra):
    np.savez("d.npz", x=np.random.rand(16, 4, 4), y=np.arange(16)[:, None] >> np.arange(3) & 1)
    assert filtra("inspect", "d.npz", "--task", "multilabel", "--json").json["classes"] == {"0": 8, "1": 8, "2": 8}
    assert "--task multilabel" in filtra("train", "--data", "d.npz", status=2).err


def test_scores_have_their_textbook_values():
    assert average_precision(np.array([0, 0, 1, 1]), np.array([0.1, 0.4, 0.35, 0.8])) == pytest.approx(250 / 3)
    assert average_precision(np.array([1, 0, 0, 0]), np.full(4, 0.5)) == 25
    records = np.zeros((4, 10, 2))
    records[:, 0] = [[1, 0.9], [1, 0.2], [0, 0.6], [0, 0.1]]
    metrics = task_for("images", {"task": "multilabel"}).metrics(records)
    assert (metrics["mean_ap"], metrics["f1"], metrics["ap_by_class"]["1"]) == (pytest.approx(250 / 3), 50, None)


def test_a_threshold_moves_only_as_far_as_enough_images_ask():
    true = np.arange(20) < 8
    assert 0.1 < best_threshold(true, np.where(true, 0.3, 0.1)) < 0.3
    assert best_threshold(true, np.where(true, 0.99, 0.3)) == 0.5
    assert best_threshold(true[5:], np.where(true, 0.3, 0.1)[5:]) == 0.5


def test_the_validated_thresholds_serve_the_test_predict_and_export(filtra, example, monkeypatch):
    seen = []
    tuned = Multilabel.tuned
    monkeypatch.setattr(Multilabel, "tuned", lambda task, records: seen.append(len(records)) or tuned(task, records))
    monkeypatch.setattr("filtra_cli.tasks.multilabel.task.best_threshold", lambda *_: 0.0)
    result = filtra("train", *example("multilabel").flags, "--max-steps", 1, "--out", "run", "--json").json
    assert seen == [result["val_samples"]]
    assert set(result["thresholds"].values()) == {0}
    rows = filtra("predict", "run", example("multilabel").data, "--json").json
    assert all(row["labels"] == list(row["probabilities"]) == list(load_model("run").spec.classes) for row in rows)
    filtra("export", "run", "--out", "m.onnx")
    assert {item.key: item.value for item in onnx.load("m.onnx").metadata_props}["thresholds"] == "[0.0, 0.0, 0.0]"
