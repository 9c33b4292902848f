"""`filtra_cli.train` and `filtra_cli.optim`."""

import copy
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import at_step, fashion, same_weights, sets
from torch import nn

import filtra_cli
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.training.optimizers import make_optimizer

SETTINGS = {"model.channels": "16,16", "model.pool_after": 1, "model.hidden": 16, "train.max_steps": 2}
IMAGES, LABELS = fashion("train", 60)
ARRAYS = {"x": IMAGES, "y": LABELS % 2}


def test_arrays_give_the_run_that_the_command_gives(filtra, capsys):
    np.savez("data.npz", **ARRAYS)
    expected = filtra("train", "--data", "data.npz", *sets(**SETTINGS), "--out", "command", "--json").json
    random_state = torch.get_rng_state()
    with torch.no_grad():
        result = filtra_cli.train("images", SETTINGS, data=ARRAYS, out="python")
    assert capsys.readouterr().out == ""
    assert torch.equal(torch.get_rng_state(), random_state)
    assert result.keys() == expected.keys()
    assert same_weights("command/best.pt", "python/best.pt")

    shutil.move("python", "moved")
    assert filtra("eval", "moved", "--json").json["loss"] == result["loss"]
    assert filtra("train", "--resume", "moved", "--max-steps", 3, "--json").json["steps"] == 3


def test_two_threads_train_alike_from_tensors_and_text():
    names = np.array(["even", "odd"], object)[LABELS % 2]
    data = {"x": torch.from_numpy(IMAGES), "y": names}
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: filtra_cli.train("images", SETTINGS, data=data), range(2))
    assert first["run"] != second["run"]
    assert same_weights(Path(first["run"], "best.pt"), Path(second["run"], "best.pt"))
    assert filtra_cli.load_model(first["run"]).spec.classes == ("even", "odd")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"x": IMAGES, "y": LABELS[:5]}, "5 labels"),
        ({"x": [IMAGES[0], IMAGES[1, 1:]], "y": [0, 1]}, "differ in size"),
        ({"x": IMAGES, "y": [None] * 60}, "missing value"),
        (IMAGES, "a path, or a dict"),
        ("nowhere", "no data at"),
    ],
)
def test_bad_data_is_a_value_error_and_leaves_no_run(data, words):
    with pytest.raises(ValueError, match=words):
        filtra_cli.train("images", SETTINGS, data=data, out="run")
    assert not Path("run").exists()


def test_ctrl_c_is_a_keyboard_interrupt_once_the_run_is_saved(monkeypatch):
    at_step(monkeypatch, 0, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="--resume run"):
        filtra_cli.train("images", SETTINGS, data=ARRAYS, out="run")
    assert Path("run/last.pt").exists()


def test_group_muon_takes_the_steps_of_the_presets_optimiser():
    model = filtra_cli.build_model("images", SETTINGS | {"data.size": 12})
    twin = copy.deepcopy(model)
    train = model.config.train
    images = torch.rand(4, 3, 12, 12)
    optimizer = filtra_cli.optim.GroupMuon(model, train.lr, weight_decay=train.weight_decay)
    for network, its_optimizer in ((model, optimizer), (twin, make_optimizer(twin, train))):
        network(images).square().mean().backward()
        its_optimizer.step()
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_group_muon_works_with_a_closure_and_a_scheduler():
    conv = SteerableConv2d(FieldType.trivial("c4", 1), FieldType.regular("c4", 2), 3)
    model = nn.Sequential(conv, nn.ReLU(), nn.Flatten(), nn.Linear(8, 1))
    images = torch.randn(8, 1, 3, 3)
    optimizer = filtra_cli.optim.GroupMuon(model, 0.1)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=40)

    def closure():
        optimizer.zero_grad()
        loss = (model(images) - 1).square().mean()
        loss.backward()
        return loss

    losses = []
    for _ in range(40):
        losses.append(optimizer.step(closure).item())
        scheduler.step()
    assert losses[-1] < losses[0] / 10
    with pytest.raises(TypeError, match="the model itself"):
        filtra_cli.optim.GroupMuon(model.parameters(), 0.1)
