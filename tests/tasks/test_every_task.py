"""Every command on every task. Each task in the registry needs an example in tests/examples.py."""

import csv
import io
import json
import signal
from pathlib import Path

import pytest
import torch
from conftest import TASKS
from helpers import at_step, same_weights, sets, torchrun
from PIL import Image

from filtra_cli import load_model
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network, task_of
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tools.bench.workloads import training_step

pytestmark = pytest.mark.parametrize("name", TASKS)


def result_of(run):
    return json.loads((run / "result.json").read_text())


def is_drawn(path):
    return len(Image.open(path).convert("RGB").getcolors(2**24)) > 20


def test_inspect_draws_the_labels(filtra, example, trained, name):
    data = example(name)
    facts = filtra("inspect", data.data, *data.reading, "--out", "sheet.png", "--json").json
    assert facts["task"] == TASKS[name].task
    assert facts["refusal"] is None
    assert is_drawn("sheet.png")
    assert facts["samples"] == sum(result_of(trained(name))[key] for key in ("samples", "val_samples", "train_samples"))
    assert f"{facts['samples']} images" in filtra("inspect", data.data, *data.reading).out


def test_it_is_learned_and_eval_and_report_repeat_the_score(filtra, example, trained, name):
    run = trained(name)
    primary_metric = TASKS[name].primary_metric
    result = result_of(run)
    again = filtra("eval", run, "--plots", ".", "--json").json
    assert example(name).learned(result), result
    for key in again.keys() - {"run", "plots", "left_out"}:
        assert again[key] == result[key], key
    assert (primary_metric.metric in again["intervals"]) != ("no_interval_reason" in again)
    assert all(map(is_drawn, again.get("plots", [])))
    printed = primary_metric.number(result[primary_metric.metric])
    assert printed in filtra("report", run).out
    assert printed in filtra("eval", run, "--plots", ".").out


def test_predict_says_the_same_in_each_form(filtra, example, trained, name):
    image = next(path for path in sorted(example(name).data.rglob("*.png")) if "masks" not in path.parts)
    command = ["predict", trained(name), image]
    if isinstance(task_of(load_model(trained(name))), PixelTask):
        command += ["--out", "out"]
    [row] = filtra(*command, "--json").json
    [line] = csv.DictReader(io.StringIO(filtra(*command, "--csv").out))
    numbers = {key: value for key, value in row.items() if isinstance(value, int | float)}
    assert len(row) > 1
    assert row["path"] == line["path"] == str(image)
    assert str(image) in filtra(*command).out
    assert {key: float(line[key]) for key in numbers} == numbers


def test_it_is_exact(filtra, trained, name):
    assert filtra("check-equivariance", trained(name), "--json").json["passed"]


def test_eval_gives_a_row_for_each_image_and_draws_the_worst(filtra, trained, name):
    result = filtra("eval", trained(name), "--rows", "rows.csv", "--mistakes", "--plots", ".", "--json").json
    rows = list(csv.DictReader(Path("rows.csv").read_text("utf-8").splitlines()))
    losses = [float(row["loss"]) for row in rows]
    assert list(rows[0])[:4] == ["path", "truth", "answer", "loss"]
    assert len({row["path"] for row in rows}) == result["samples"]
    assert all(Path(row["path"]).is_file() for row in rows)
    assert losses == sorted(losses, reverse=True)
    assert sum(losses) / len(losses) == pytest.approx(result["loss"], rel=1e-4, abs=1e-6)
    assert is_drawn("mistakes.png")


def test_an_interrupted_run_resumes_to_the_same_weights(filtra, example, monkeypatch, name):
    command = ["train", *example(name).flags, "--max-steps", 4]
    filtra(*command, "--out", "whole")
    at_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGTERM))
    filtra(*command, "--out", "broken", status=143)
    filtra("train", "--resume", "broken")
    assert same_weights("whole/last.pt", "broken/last.pt")


def test_init_keeps_what_was_learned(filtra, example, trained, name):
    flags = "--init", trained(name), "--max-steps", 1, *sets(train__lr=1e-7), "--json"
    assert example(name).learned(filtra("train", *example(name).flags, *flags).json)


def test_two_ranks_match_one_process(filtra, example, name):
    command = ["train", *example(name).flags, "--max-steps", 3, *sets(train__optimizer="sgd", train__batch_size=7)]
    alone = filtra(*command, "--out", "alone", "--json").json
    shared = torchrun(*command, "--out", "shared")
    assert (shared["last_loss"], shared["loss"]) == pytest.approx((alone["last_loss"], alone["loss"]), rel=1e-3)
    weights = [torch.load(f"{run}/last.pt")["weights"] for run in ("alone", "shared")]
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("pretrained", [{}, {"model.pretrained": "test_resnet"}])
def test_each_recipe_takes_a_step_on_stand_in_data(name, pretrained):
    info = TASKS[name]
    settings = {"task": info.task, "train.batch_size": 2, "data.size": 32, "train.precision": "float32", **pretrained}
    if info.when:
        settings[info.when] = "x"
    config = resolve(None, None, settings)
    assert 0 < training_step(build_network(config), torch.device("cpu"))() < 100
