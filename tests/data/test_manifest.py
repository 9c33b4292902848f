"""`inspect --manifest` writes what discovery found, and `--data` takes it back."""

import csv
import shutil
from pathlib import Path

import pytest
from examples import BY_TASK
from helpers import TINY


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("task", BY_TASK)
def test_a_manifest_reads_back_as_it_was_written(filtra, example, task):
    data = example(task)
    facts = filtra("inspect", data.data, *data.reading, "--manifest", "out/first.csv", "--json").json
    flags = list(data.reading)
    if "--labels" in flags and task != "objects":  # whose table has a row for each object
        del flags[flags.index("--labels") : flags.index("--labels") + 2]
    again = filtra("inspect", "out/first.csv", *flags, "--manifest", "out/second.csv", "--json").json
    assert len(rows_of("out/first.csv")) == facts["samples"]
    assert rows_of("out/second.csv") == rows_of("out/first.csv")
    for key in ("task", "classes", "splits", "minimum", "maximum"):
        assert again[key] == facts[key]


def test_a_manifest_trains_as_its_folder_does_and_moves_with_it(filtra, images):
    shutil.copytree(images, "set/data")
    filtra("inspect", "set/data", *TINY, "--manifest", "set/all.csv")
    from_folder = filtra("train", "--data", "set/data", *TINY, "--max-steps", 2, "--json").json
    from_manifest = filtra("train", "--data", "set/all.csv", *TINY, "--max-steps", 2, "--out", "run", "--json").json
    assert from_manifest["loss"] == from_folder["loss"]
    Path("set").rename("moved")
    assert filtra("eval", "run", "--data", "moved/all.csv", "--json").json["loss"] == from_folder["loss"]


@pytest.mark.parametrize("heading", ["Group", "patient_id"])
def test_a_manifest_by_hand_needs_no_splits(filtra, images, heading):
    lines = [f"{path};{path.parent.name};p{int(path.stem) // 2}" for path in sorted(images.glob("*/*.png"))]
    Path("mine.csv").write_text("\n".join([f"Image;Diagnosis;{heading}", *lines]), "utf-8")
    filtra("inspect", "mine.csv", "--manifest", "all.csv")
    rows = rows_of("all.csv")
    assert {row["split"] for row in rows} == {"train", "val", "test"}
    assert len({(row["group"], row["split"]) for row in rows}) == 10


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("file,label\n{image},a", "no column 'image'"),
        ("image,label\nabsent.png,a", "line 2: there is no file 'absent.png'"),
        ("image,label,split\n{image},a,2", "line 2: the split"),
        ("image,label,split\n{image},a,train\n{image},a,test", "line 3 gives its image another split"),
        ("image,label\n{image},a\n{image},b", "lines 2 and 3"),
        ("image,group,split\n{image},a,train", "which one column"),
        ("image,label", "lists no images"),
    ],
)
def test_a_bad_manifest_is_named(filtra, images, content, words):
    Path("bad.csv").write_text(content.format(image=images / "blue/0.png"), "utf-8")
    assert words in filtra("train", "--data", "bad.csv", status=2).err


@pytest.mark.parametrize(("flag", "name"), [("--out", "sheet.png"), ("--manifest", "all.csv")])
def test_inspect_replaces_only_its_own_files(filtra, images, flag, name):
    Path(name).write_text("mine")
    assert "--overwrite" in filtra("inspect", images, flag, name, status=2).err
    assert Path(name).read_text() == "mine"
    filtra("inspect", images, flag, name, "--overwrite")
    assert Path(name).read_bytes() != b"mine"
    if flag == "--manifest":
        filtra("inspect", images, flag, name)
        assert "another name" in filtra("inspect", name, flag, name, "--overwrite", status=2).err
