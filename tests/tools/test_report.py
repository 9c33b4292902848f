import csv
import io
import json
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import same_weights, sets

from filtra_cli.config.values import differences, to_tree
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.tools.report.cells import gather
from filtra_cli.tools.report.latex import escape
from filtra_cli.tools.report.plot import series_of
from filtra_cli.tools.report.runs import read_runs


def write_result(name, preset, score, overrides=(), **record):
    config = resolve(preset, None, dict(overrides))
    Path("runs", name).mkdir(parents=True)
    defaults = {"format": 1, "samples": 10_000, "train_samples": 57_000, "steps": 9, "minutes": 1.5, "weights": 7}
    made = {
        "config": to_tree(config),
        "changes": differences(resolve(preset), config),
        primary_metric_of(config).metric: score,
    }
    Path("runs", name, "result.json").write_text(
        json.dumps(defaults | made | {"hardware": "a|b", "precision": "float32"} | record)
    )


@pytest.fixture(autouse=True)
def runs(seeded_and_elsewhere):
    write_result("a", "fmnist-c8-cls", 90.0)
    write_result("b", "fmnist-c8-cls", 92.0, {"train.seed": 1})
    write_result("c", "fmnist-c8-cls", 70.0, {"train.epochs": 1})
    write_result("d", "fmnist-c8-cls", 88.0, {"train.lr": 0.1})
    write_result("e", "fmnist-c8-cls", 85.0, {"model.conv": "vanilla"})
    write_result("f", "kmnist-d8-reg-r2conv", 9.0, samples=2000)


def test_seeds_are_averaged_and_other_runs_kept_apart(filtra):
    cells = {cell["mean"]: cell for cell in filtra("report", "runs", "runs/a", "--json").json}
    assert cells[91]["runs"] == 2
    assert cells[91]["seeds"] == [0, 1]
    assert cells[91]["spread"] == pytest.approx(2**0.5)
    assert {mean: (cell["shortened"], cell["overrides"], cell["paper"]) for mean, cell in cells.items()} == {
        91: (False, "", 90.5),
        70: (True, "train.epochs=1", 90.5),
        88: (False, "train.lr=0.1", 90.5),
        85: (False, "", 89.3),
        9: (True, "", 4.5),
    }


@pytest.mark.parametrize(
    ("preset", "overrides"), [("fmnist-c8-cls", "train.validate_every=3"), ("fmnist-c8-cls-fast", "")]
)
def test_validations_are_a_change_only_where_they_choose_the_weights(filtra, preset, overrides):
    write_result("seldom", preset, 80.0, {"train.validate_every": 3})
    assert filtra("report", "runs/seldom", "--json").json[0]["overrides"] == overrides


def test_json_has_the_settings_that_vary_and_the_weights(filtra):
    rows = filtra("report", "runs/a", "runs/b", "runs/d", "--json").json
    assert [row["settings"] for row in rows] == [{"train.lr": 2.5e-3}, {"train.lr": 0.1}]
    assert [row["weights"] for row in rows] == [7, 7]


def test_runs_without_a_preset_are_kept_apart_by_their_settings(filtra):
    own = {"preset": None, "data.name": "mnist", "model.group": "c8"}
    write_result("own/a", None, 50.0, {**own, "train.lr": 0.1}, changes={})
    write_result("own/b", None, 60.0, {**own, "train.lr": 0.2}, changes={})
    write_result("own/c", None, 62.0, {**own, "train.lr": 0.2, "train.seed": 1}, changes={})
    lines = filtra("report", "runs/own", "--format", "markdown").out.splitlines()
    assert lines[2] == "| method | data | group | train.lr | mean | std | n |"
    assert lines[4] == "| FILTRA, own config | mnist | c8 | 0.1 | 50.00 |  | 1 |"
    assert lines[5] == "| FILTRA, own config | mnist | c8 | 0.2 | 61.00 | 1.41 | 2 |"


@pytest.mark.parametrize("key", ["data.path", "data.labels", "train.init"])
def test_files_of_one_name_in_two_places_are_kept_apart(filtra, key):
    for name, place, seed in [("a", "here", 0), ("b", "here", 1), ("c", "there", 2)]:
        write_result(f"own/{name}", "images", 50.0, {key: "same", "train.seed": seed})
        RunFolder(Path("runs/own", name)).write_config(resolve("images", None, {key: f"{place}/same"}))
    rows = filtra("report", "runs/own", "--json").json
    assert [row["seeds"] for row in rows] == [[0, 1], [2]]
    assert [Path(row["settings"][key]).parent.name for row in rows] == ["here", "there"]


def test_a_folder_that_grew_is_another_experiment(filtra):
    write_result("own/a", "images", 50.0, train_samples=80)
    write_result("own/b", "images", 60.0, {"train.seed": 1}, train_samples=90)
    rows = filtra("report", "runs/own", "--json").json
    assert [row["settings"] for row in rows] == [{"train_samples": 80}, {"train_samples": 90}]


def test_a_copy_of_a_run_is_no_second_seed(filtra):
    shutil.copytree("runs/a", "copy")
    assert filtra("report", "runs/a", "copy", "--json").json[0]["runs"] == 1


@pytest.mark.parametrize(
    ("preset", "overrides", "column", "paper"),
    [
        ("mnist-c8-cls", {}, "mnist-c8", 98.9),
        ("mnist-c8-cls", {"model.group": "c4"}, "mnist-c4", None),
        ("mnist-c8-cls", {"model.group": "d8"}, "mnist-d8", None),  # the paper's D8 test images are flipped too
        ("mnist-c8-cls", {"model.group": "d8", "augment.mirror": True}, "mnist-d8", 98.1),
        ("mnist-c8-cls", {"data.name": "kmnist"}, "kmnist-c8", 97.1),
        ("mnist-c8-cls", {"model.width": 0.5}, "mnist-c8", None),
        ("mnist-c8-cls", {"model.basis": "complete"}, "mnist-c8", None),
        ("mnist-c8-cls-fast", {}, "mnist-c8", None),
        ("cifar10-d8-cls", {"model.conv": "vanilla"}, "cifar10-d8", None),
    ],
)
def test_the_papers_score_stands_only_beside_its_group_and_network(filtra, preset, overrides, column, paper):
    write_result("one", preset, 80.0, overrides)
    (row,) = filtra("report", "runs/one", "--json").json
    assert row["column"] == column
    assert row["paper"] == paper


def test_the_papers_presets_are_laid_out_as_its_table(filtra):
    for preset in ["kmnist-c8-cls-conv", "mnist-d8-cls-r2conv", "mnist-c8-cls-conv", "kmnist-c8-cls"]:
        write_result(f"paper/{preset}", preset, 80.0)
    assert filtra("report", "runs/paper", "--format", "markdown").out.splitlines()[2:7] == [
        "| method | mnist-c8 | mnist-d8 | kmnist-c8 |",
        "| --- | --- | --- | --- |",
        "| FILTRA |  |  | 80.00 (paper 97.1) |",
        "| R2Conv |  | 80.00 (paper 98.1) |  |",
        "| Conv | 80.00 (paper 98.5) |  | 80.00 (paper 96.4) |",
    ]
    latex = filtra("report", "runs/paper", "--format", "latex").out
    assert r" & \multicolumn{2}{c}{mnist} & \multicolumn{1}{c}{kmnist} \\" in latex
    assert r"method & $\mathrm{C}_{8}$ & $\mathrm{D}_{8}$ & $\mathrm{C}_{8}$ \\" in latex


def test_markdown_has_a_column_for_each_varied_setting(filtra):
    markdown = filtra("report", "runs", "--format", "markdown", "--details").out
    assert "| method | train.epochs | train.lr | fmnist-c8 |" in markdown
    assert "| FILTRA | 14 | 0.0025 | 91.00 ± 1.41 (n=2) (paper 90.5) |" in markdown
    assert "| FILTRA (shortened) | 1 | 0.0025 | 70.00 (paper 90.5) |" in markdown
    assert "| FILTRA (overridden) | 14 | 0.1 | 88.00 (paper 90.5) |" in markdown
    assert "a\\|b" in markdown
    assert "filtra train --preset fmnist-c8-cls --set train.epochs=1 --seed 0" in markdown


def test_the_terminal_and_csv(filtra):
    assert "Changed from the preset: train.epochs=1." in filtra("report", "runs/c").out
    rows = list(csv.DictReader(io.StringIO(filtra("report", "runs", "--format", "csv").out)))
    assert [row["method"] for row in rows] == ["FILTRA", "FILTRA", "FILTRA", "Conv", "R2Conv"]
    assert [row["train.epochs"] for row in rows[:4]] == ["1", "14", "14", "14"]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a_b & 5% #1 $x$", r"a\_b \& 5\% \#1 \$x\$"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("[a] --set", "{[}a] -{}-{}set"),
        ("fore\u0302t", r"for\^{e}t"),
        ("水", r"\ifdefined\Umathcode 水\else{[U+6C34]}\fi{}"),
    ],
)
def test_users_text_stays_text_in_latex(text, latex):
    assert escape(text) == latex


def test_validation_scores_need_no_test_score(filtra):
    write_result("tuning", "fmnist-c8-cls", None, {"train.test": False}, samples=0, val_accuracy=77.0)
    outcome = filtra("report", "runs/tuning", "runs/a", "--split", "val", "--json")
    (row,) = outcome.json
    assert row["mean"] == 77
    assert row["paper"] is None
    assert not row["shortened"]
    assert "no validation score" in outcome.err
    assert "(validation)" in filtra("report", "runs/tuning", "--split", "val").out
    assert "--split val" in filtra("report", "runs/tuning", status=2).err


def test_an_unfinished_run_among_others_is_named(filtra):
    Path("runs/stopped").mkdir()
    Path("runs/stopped/last.pt").touch()
    assert "stopped" in filtra("report", "runs").err


def test_the_plot_has_a_line_for_each_other_setting(filtra):
    for conv in ("filtra", "vanilla"):
        for limit in (100, 1000):
            overrides = {"data.path": "$^$", "model.conv": conv, "data.limit": limit}
            write_result(f"sweep/{conv}-{limit}", "images", limit / 20, overrides)
    series = series_of(gather(read_runs([Path("runs/sweep")])[0]), "data.limit")
    assert list(series) == ["model.conv=filtra", "model.conv=vanilla"]
    assert {limit: cell.mean for limit, cell in series["model.conv=vanilla"].items()} == {100: 5, 1000: 50}
    filtra("report", "runs/sweep", "--plot", "plot.svg")
    assert "<!-- data.limit -->" in Path("plot.svg").read_text("utf-8")
    filtra("report", "runs/sweep", "runs/a", "--plot", "plot.svg", "--against", "data")
    assert "<!-- $^$ -->" in Path("plot.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["runs", "--format", "html"], "latex"),
        (["runs", "--split", "train"], "test or val"),
        (["runs", "--against", "train.lr"], "needs --plot"),
        (["runs/a", "runs/d", "--plot", "p.png", "--against", "train.seed"], "train.lr"),
        (["runs/a", "runs/b", "--plot", "p.png"], "differ in a setting"),
    ],
)
def test_bad_requests(filtra, arguments, words):
    assert words in filtra("report", *arguments, status=2).err
    assert not Path("p.png").exists()


def test_the_hardware_of_a_detector_has_its_number_format(filtra):
    write_result("cells", "objects", 80.0, dtype="bfloat16", precision=93.25)
    assert "a|b, bfloat16" in filtra("report", "runs/cells", "--details").out


@pytest.mark.parametrize("start", [["--preset", "images"], ["--task", "direction"], ["--config", "own.yaml"]])
def test_the_printed_command_repeats_the_run(filtra, images, start):
    Path("own.yaml").write_text("model.backbone: convnet\n")
    shutil.copytree(images, "my data/it's here")
    settings = sets(model__channels="8,16", model__pool_after="[]", data__size=8, model__batch_norm="off")
    filtra("train", *start, "--data", "my data/it's here", "--max-steps", 2, "--seed", 3, "--out", "first", *settings)
    details = filtra("report", "first", "--details").out
    (line,) = [line.strip() for line in details.splitlines() if "filtra train" in line]
    command = line[: line.index("--seed 3")] + "--seed 3"
    filtra(*shlex.split(command)[1:], "--out", "second")
    assert Path("second/config.yaml").read_text() == Path("first/config.yaml").read_text()
    assert same_weights("first/best.pt", "second/best.pt")


def test_real_unfinished_and_missing_runs(filtra, class_run):
    Path("unfinished").mkdir()
    Path("unfinished/config.yaml").write_text("format: 1\n")
    outcome = filtra("report", class_run / "best.pt", "unfinished")
    assert "FILTRA, images (shortened" in outcome.out
    assert "unfinished" in outcome.err
    assert "--resume" in filtra("report", "unfinished", status=2).err
    assert "no run at" in filtra("report", "gone", status=2).err


def test_a_presets_earlier_recipe_is_kept_apart_and_can_be_repeated(filtra):
    write_result("old", "fmnist-c8-cls", 80.0, {"train.lr": 0.5}, changes={})
    alone = filtra("report", "runs/old", "--json").json
    assert [(cell["mean"], cell["overrides"]) for cell in alone] == [(80, "")]
    both = filtra("report", "runs/old", "runs/a", "runs/b", "--json").json
    assert {cell["mean"]: cell["overrides"] for cell in both} == {80: "train.lr=0.5", 91: ""}
    details = filtra("report", "runs/old", "--format", "markdown", "--details").out
    assert "--preset fmnist-c8-cls --set train.lr=0.5 --seed 0" in details


@pytest.mark.parametrize(
    ("flag", "length", "shortened"), [("--epochs", 1, True), ("--epochs", 3, False), ("--max-steps", 99, False)]
)
def test_only_a_run_shorter_than_its_automatic_length_is_shortened(filtra, images, flag, length, shortened):
    settings = sets(train__auto_epochs=2, model__width=0.1, data__size=8)
    filtra("train", "--data", images, "--out", "run", flag, length, *settings)
    assert filtra("report", "run", "--json").json[0]["shortened"] is shortened


def test_a_plot_replaces_only_our_own_file(filtra):
    command = ["report", "runs/a", "runs/d", "--plot", "plot.svg"]
    Path("plot.svg").write_text("mine")
    assert "--overwrite" in filtra(*command, status=2).err
    assert Path("plot.svg").read_text() == "mine"
    filtra(*command, "--overwrite")
    assert "<svg" in Path("plot.svg").read_text("utf-8")
