"""Labels from a table."""

import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import TINY, spotted

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import placeholders, read_numbers
from filtra_cli.tasks.classify.labels import Classes

NAMES = ["NA", "01", "é, è"]
ROWS = [(f"{number:03}", NAMES[number % 3]) for number in range(30)]
EXPECTED = {f"images/{name}.npy": label for name, label in ROWS}


@pytest.fixture(autouse=True)
def images(seeded_and_elsewhere):
    Path("data/images").mkdir(parents=True)
    for (name, _), image in zip(ROWS, spotted(30), strict=True):
        np.save(f"data/images/{name}.npy", image)


def table(header="id,label", row='{id},"{label}"', end="\n"):
    lines = [row.format(id=name, label=label, n=int(name)) for name, label in ROWS]
    return end.join([header, *lines] if header else lines) + end


def source(content, **settings):
    Path("data/labels.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return open_source(Classes(DataConfig(path="data", labels="data/labels.csv", **settings)))


@pytest.mark.parametrize(
    "content",
    [
        table(),
        table(end="\r\n").encode("utf-8-sig"),
        table(end="\r"),
        table("id\tlabel", "{id}\t{label}").encode("utf-16"),
        table("id;label;", "{id};{label};").encode("utf-16-le"),
        table("sep=;\nImage ID;Diagnosis", "{id}.npy; {label} "),
        table(",file,label", '{n},images/{id}.npy,"{label}"'),
        table("Unnamed: 0,scan,kind", '{n},{id},"{label}"'),
        table("label,path", '"{label}",C:\\Users\\me\\Images\\{id}.NPY'),
        table("id,label", '{n},"{label}"'),
        table("id,label", '{n}.0,"{label}"'),
        table("id,label", '"=""{id}""","{label}"'),
        table("Survey, 2024\n,\nid,label", '{id}.jpg,"{label}"\n,'),
        table("# id,label"),
        table(None),
        table().replace(", è", ",\xa0è"),
        table().replace("é", "e\u0301"),
    ],
)
def test_a_table_however_it_was_saved(content):
    table_source = source(content)
    assert table_source.everything() == EXPECTED
    assert not table_source.skipped


def test_rows_without_a_file_and_files_without_a_row_are_counted_and_named(filtra):
    source(table().replace('004,"01"', "900,01\n901,NA").replace('005,"é, è"', "005,"))
    facts = filtra("inspect", "data", "--labels", "data/labels.csv", "--json").json
    assert facts["classes"] == {"01": 9, "NA": 10, "é, è": 9}
    assert {Path(item["path"]).name: item["reason"] for item in facts["skipped"]} == {
        "004.npy": "no row in labels.csv",
        "005.npy": "no label in labels.csv",
    }
    stderr = filtra("train", "--data", "data", "--labels", "data/labels.csv", *TINY, "--max-steps", 1).err
    assert all(words in stderr for words in ("2 row(s)", "'900' (line 6)", "Left out 1 (no row", "004.npy"))


@pytest.mark.parametrize(
    ("content", "settings", "words"),
    [
        (table("id,a,b", "{id},x,y"), {}, "--target .* id, a, b"),
        (table(), {"target": "lable"}, "Did you mean 'label'"),
        (table() + "003,other\n", {}, "lines 5 and 32"),
        (table() + "003,a,b\n", {}, "line 32, has too many"),
        (table(row="x{id},a"), {}, "No cell"),
        (table("id", "{id}"), {}, "two columns"),
        (table("id,label,fold", "{id},a,3"), {"split_column": "fold"}, "line 2: the split"),
        (table().replace("é, è", "поле").encode("cp1251"), {}, "line 4, is not UTF-8.*data.encoding"),
        (table().encode("cp1252"), {}, "line 4, is not UTF-8.*data.encoding=cp1252"),
        (table(), {"encoding": "nonsense"}, "must name one"),
        (b"PK\3\4", {}, "Save the table as CSV"),
    ],
)
def test_a_bad_table_is_named(content, settings, words):
    with pytest.raises(InputError, match=words):
        source(content, **settings)


def test_another_code_page_is_read_when_it_is_named():
    assert "поле" in source(table().replace("é, è", "поле").encode("cp1251"), encoding="cp1251").everything().values()


def test_an_ambiguous_id_is_refused_and_paths_settle_it():
    shutil.copytree("data/images", "data/more")
    with pytest.raises(InputError, match=r"images/000\.npy, more/000\.npy"):
        source(table())
    assert source(table(row='images/{id},"{label}"')).everything() == EXPECTED


def test_the_split_column_is_obeyed():
    rows = [f"{name},{n % 2},{['Train', 'train', 'valid', 'TEST', 'train'][n % 5]}" for n, (name, _) in enumerate(ROWS)]
    table_source = source("\n".join(["id,y,split", *rows]))
    assert {split: len(part) for split, part in table_source.parts.items()} == {"train": 18, "val": 6, "test": 6}


@pytest.mark.parametrize("flags", [[], ["--group-column", "site"]])
def test_a_group_is_never_divided(filtra, flags):
    rows = [f"{name},{n % 2},p{n // 3},s{n // 5}" for n, (name, _) in enumerate(ROWS)]
    source("\n".join(["id,label,Patient ID,site", *rows]))
    filtra("train", "--data", "data", "--labels", "data/labels.csv", *flags, *TINY, "--max-steps", 1, "--out", "run")
    split = json.loads(Path("run/split.json").read_text())
    size = 5 if flags else 3
    groups = [{int(Path(key).stem) // size for key in split[name]} for name in ("train", "val", "test")]
    assert all(groups)
    assert sum(map(len, groups)) == 30 // size


def test_a_group_across_the_users_splits_is_refused(filtra):
    rows = [f"{name},{n % 2},p{n // 4},{'train' if n < 22 else 'test'}" for n, (name, _) in enumerate(ROWS)]
    source("\n".join(["id,label,group,split", *rows]))
    assert "'p5'" in filtra("train", "--data", "data", "--labels", "data/labels.csv", status=2).err


def test_the_table_moves_with_the_data(filtra):
    source(table())
    flags = ["--data", "data/images", "--labels", "data/labels.csv", *TINY, "--epochs", 1, "--out", "run", "--json"]
    trained = filtra("train", *flags).json
    Path("data").rename("moved")
    assert filtra("eval", "run", "--data", "moved/images", "--json").json["loss"] == trained["loss"]
    filtra("train", "--resume", "run", "--data", "moved/images", "--epochs", 2)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", "-2e3", "NA", "1,234.5"], [1.5, -2000, 1234.5]),
        (["1,5", "1.234,5", "2,125", "−3"], [1.5, 1234.5, 2.125, -3]),
        (["1 234", "1'234.5"], [1234, 1234.5]),
        (["1,234", "5"], "decimal comma or a thousands"),
        (["3", "many"], "line 1: 'many' is not a number"),
        (["inf"], "not a number"),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_numbers(dict(enumerate(cells)), "line {}".format)
    else:
        assert list(read_numbers(dict(enumerate(cells)), "line {}".format).values()) == expected


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ([0.1, 0.5, 0.9, 0.3, -99, -99], {-99}),
        ([20, 35, 60, 41, 999, -9999], {999, -9999}),
        ([0, 3, 12, 40, -1, -1], {-1}),
        ([1.2, 1.5, 1.1, 1.4, 77, 77, 77], {77}),
        ([-1, 0, 1, 2, -2], set()),
        ([1, 5, 20, 60, 99], set()),
    ],
)
def test_a_number_that_stands_for_unknown(numbers, expected):
    assert set(placeholders(dict(enumerate(numbers)))) == expected


def test_such_a_number_is_named_and_can_be_left_out(filtra):
    source("\n".join(["id,z", *(f"{name},{-99 if n < 3 else n / 30}" for n, (name, _) in enumerate(ROWS))]))
    command = "inspect", "data", "--labels", "data/labels.csv", "--task", "regress", "--json"
    assert "--ignore=-99" in filtra(*command, status=2).err
    assert filtra(*command, "--ignore=-99").json["target"][0] == 0.1


@pytest.mark.parametrize("error", ["#N/A", "#REF!"])
def test_a_failed_formula_is_a_missing_label(error):
    workbook = openpyxl.Workbook()
    for row in [("id", "label"), ("000", error), *ROWS[1:]]:
        workbook.active.append(row)
    workbook.save("labels.xlsx")
    labelled = {key: label for key, label in EXPECTED.items() if key != "images/000.npy"}
    assert source(Path("labels.xlsx").read_bytes()).everything() == labelled
    assert source(table().replace('000,"NA"', f"000,{error}")).everything() == labelled
