"""Interruptions and failures."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, at_step, blobs, same_weights, save, sets

from filtra_cli.runs.checkpoints import write_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.training import loop
from filtra_cli.training.watch import Watch


@pytest.fixture
def command(images):
    extras = sets(model__dropout=0.2, model__engine="spectral", train__average=0.9, train__log_every=3)
    return ["train", "--data", images, *TINY, *extras, "--epochs", 4]


def assert_same_run(first, second):
    for name in ("best.pt", "last.pt"):
        assert same_weights(f"{first}/{name}", f"{second}/{name}")
    tables = [
        [line.split(",") for line in Path(run, "metrics.csv").read_text().splitlines()] for run in (first, second)
    ]
    assert [row[:2] + row[3:] for row in tables[0]] == [row[:2] + row[3:] for row in tables[1]]


@pytest.mark.parametrize(
    ("optimizer", "number"), [("muon", signal.SIGINT), ("adam", signal.SIGTERM), ("sgd", signal.SIGTERM)]
)
def test_a_signal_saves_and_the_resumed_run_is_the_unbroken_one(filtra, command, monkeypatch, optimizer, number):
    command += sets(train__optimizer=optimizer)
    filtra(*command, "--out", "whole")
    at_step(monkeypatch, 6, lambda _: signal.raise_signal(number))
    stopped = filtra(*command, "--out", "broken", status=128 + number)
    assert "Stopped at step 7" in stopped.err
    assert "--resume broken" in stopped.err
    assert "from step 7" in filtra("train", "--resume", "broken").err
    assert_same_run("whole", "broken")


@pytest.mark.parametrize("wait_for", ["config.yaml", "last.pt"])
def test_kill_9(filtra, command, wait_for):
    command += sets(train__checkpoint_minutes=0, train__validate_every=4)
    filtra(*command, "--out", "whole")
    with subprocess.Popen([sys.executable, "-m", "filtra_cli", *map(str, command), "--out", "killed"]) as process:
        while not Path("killed", wait_for).exists() and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert not Path("killed/result.json").exists()
    filtra("train", "--resume", "killed")
    assert_same_run("whole", "killed")
    assert not list(Path("killed").glob(".partial*"))


def test_more_epochs_extend_a_run(filtra, command):
    command += sets(train__schedule="constant", augment__cooldown=0)  # Neither may go by the length.
    filtra(*command, "--out", "whole")
    filtra(*command, "--epochs", 2, "--out", "extended")
    filtra("train", "--resume", "extended/last.pt", "--epochs", 4)
    assert_same_run("whole", "extended")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--seed", 3], "cannot change train.seed"),
        (["--limit", 9], "cannot change data.limit"),
        (sets(model__group="c4"), "cannot change model.group"),
        (["--preset", "quickstart"], "drop --preset"),
        (["--epochs", 2], "steps already"),
        (["--max-steps", 999], "would be ignored"),
        (sets(train__lr=0.5), "would be ignored"),
    ],
)
def test_a_refused_override_changes_nothing(filtra, class_run, flags, words):
    run = shutil.copytree(class_run, Path("run"))
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    assert words in filtra("train", "--resume", run, *flags, status=2).err
    assert before == {path: path.read_bytes() for path in run.glob("*.*")}


def test_an_accepted_override_is_applied_and_kept(filtra, class_run):
    run = shutil.copytree(class_run, Path("run"))
    filtra("train", "--resume", run, "--epochs", 7, *sets(train__lr=1e-12, train__schedule="constant"))
    before, after = (torch.load(folder / "last.pt")["weights"]["head.hidden.weight"] for folder in (class_run, run))
    torch.testing.assert_close(before, after)
    assert RunFolder(run).read_config().train.lr == 1e-12


def test_a_run_that_lost_its_last_checkpoint_is_not_started_over(filtra, class_run):
    run = shutil.copytree(class_run, Path("run"))
    (run / "last.pt").unlink()
    assert "--init" in filtra("train", "--resume", run, status=2).err
    assert same_weights(run / "best.pt", class_run / "best.pt")


def test_changed_images_are_refused(filtra, class_run, images):
    data, run = shutil.copytree(images, Path("data")), shutil.copytree(class_run, Path("run"))
    first, *_, last = json.loads((run / "split.json").read_text())["train"]
    shutil.copy(data / first, data / last)
    assert "not those that the run began with" in filtra("train", "--resume", run, "--data", data, status=2).err


def test_nan_stops_and_leaves_the_last_good_checkpoint(filtra, command, monkeypatch):
    filtra(*command, "--out", "whole")
    at_step(monkeypatch, 7, lambda stepper: stepper.network.head.hidden.bias.data.fill_(torch.nan))
    message = filtra(*command, "--out", "broken", status=1).err
    assert "NaN" in message
    assert "train.lr" in message
    assert "last good checkpoint" in message
    filtra("train", "--resume", "broken")
    assert_same_run("whole", "broken")


def test_a_full_disk_stops_and_leaves_the_last_good_checkpoint(filtra, command, monkeypatch):
    def full(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    filtra(*command, "--out", "whole")
    with pytest.MonkeyPatch.context() as disk:
        at_step(monkeypatch, 7, lambda _: disk.setattr(Path, "write_bytes", full))
        assert "No space left" in filtra(*command, "--out", "broken", status=1).err
    assert not list(Path("broken").glob(".partial*"))
    assert "from step 5" in filtra("train", "--resume", "broken").err
    assert_same_run("whole", "broken")


def test_checkpoints_come_by_time_too(filtra, command, monkeypatch):
    saved_steps = []

    def record_save(path, network, history, training=None):
        if training is not None:
            saved_steps.append(training["progress"]["step"])
        write_checkpoint(path, network, history, training)

    monkeypatch.setattr(Watch, "lap", lambda _: 30.0)
    monkeypatch.setattr(loop, "write_checkpoint", record_save)
    filtra(*command, "--max-steps", 5, *sets(train__checkpoint_minutes=1))
    assert saved_steps == [2, 4, 5]


def test_two_processes_cannot_write_one_run(filtra, class_run, command):
    run = shutil.copytree(class_run, Path("run"))
    with RunFolder(run).locked():
        assert "Another process" in filtra("train", "--resume", run, status=2).err
        assert "Another process" in filtra(*command, "--out", run, status=2).err


def test_a_signal_does_not_wait_for_a_log_row_and_losses_are_read_only_when_needed(filtra, command, monkeypatch):
    counts = []
    read_losses = loop.Loop._read_losses

    def counting_read(self, losses):
        counts.append(len(losses))
        read_losses(self, losses)

    monkeypatch.setattr(loop.Loop, "_read_losses", counting_read)
    at_step(monkeypatch, 3, lambda _: signal.raise_signal(signal.SIGTERM))
    assert "Stopped at step 4" in filtra(*command, *sets(train__log_every=1000), status=143).err
    assert counts == [1, 3]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2"])
def test_a_schedulers_warning_saves_the_run(filtra, command, monkeypatch, request, name):
    number = getattr(signal, name)
    default = signal.signal(number, signal.SIG_IGN)  # Unhandled, it would end the tests.
    request.addfinalizer(lambda: signal.signal(number, default))
    at_step(monkeypatch, 1, lambda _: signal.raise_signal(number))
    assert "--resume run" in filtra(*command, "--out", "run", status=128 + number).err
    assert torch.load("run/last.pt")["training"]["progress"]["step"] == 2


def test_a_run_that_is_killed_just_after_its_split_appears_still_lists_its_areas(filtra, monkeypatch):
    image, mask = blobs(np.random.default_rng(0), (128, 128), count=80)
    save("data/images/scene.png", image)
    save("data/masks/scene.png", 255 * mask)
    write_record = RunFolder.write_record

    def stop_after_split(self, name, record):
        write_record(self, name, record)
        if name == "split":
            raise KeyboardInterrupt  # Like a kill, this leaves the folder as it is.

    monkeypatch.setattr(RunFolder, "write_record", stop_after_split)
    flags = [*SMALL, *sets(data__area_size=32), "--max-steps", 1]
    filtra("train", "--data", "data", *flags, "--out", "run", status=130)
    filtra("train", "--resume", "run")
    assert len(json.loads(Path("run/areas.json").read_text())["areas"]) > 1


def test_continue_starts_resumes_and_prints_as_the_folder_requires(filtra, command, monkeypatch):
    command = [*command, "--max-steps", 4, "--continue", "--json"]
    filtra(*command, "--out", "whole")
    at_step(monkeypatch, 1, lambda _: signal.raise_signal(signal.SIGTERM))
    filtra(*command, "--out", "broken", status=143)
    assert "train.seed=0, and not 1" in filtra(*command, "--out", "broken", "--seed", 1, status=2).err
    resumed = filtra(*command, "--out", "broken")
    assert "from step 2" in resumed.err
    assert_same_run("whole", "broken")

    finished = filtra(*command, "--out", "broken", "--threads", 1)
    assert finished.json == resumed.json
    assert not finished.err
    assert "train.lr" in filtra(*command, "--out", "broken", *sets(train__lr=0.5), status=2).err
    assert "needs the run folder" in filtra(*command, status=2).err


def test_continue_leaves_a_folder_of_other_files_alone(filtra, command):
    Path("notes").mkdir()
    Path("notes/data.npz").write_text("mine")
    assert "not empty" in filtra(*command, "--out", "notes", "--continue", status=2).err
    assert os.listdir("notes") == ["data.npz"]
