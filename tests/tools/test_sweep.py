"""`filtra sweep`."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from helpers import SHARES, at_step, same_weights, sets, write_idx_set

from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tools.sweep import slurm, worker
from filtra_cli.tools.sweep.plan import plan

NETWORK = {"model.channels": "16,16", "model.pool_after": 1, "model.hidden": 16, "train.batch_size": 8}
SMALL = [*SHARES, *sets(**NETWORK), "--threads", 1, "--device", "cpu"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")


def statuses(outcome):
    return [row["status"] for row in outcome.json]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_dry_run_lists_every_combination_and_writes_nothing(filtra):
    flags = ["--preset", "kmnist-*-reg-fast", "--grid", "model.channels=[16,16],[32,32]", "--seeds", "0,1"]
    rows = filtra("sweep", "--out", "runs", *flags, *sets(model__pool_after=1), "--dry-run", "--json").json
    assert len({row["run"] for row in rows}) == 8
    assert {row["status"] for row in rows} == {"planned"}
    assert rows[-1]["settings"] == {"preset": "kmnist-d8-reg-fast", "model.channels": [32, 32], "train.seed": 1}
    assert os.listdir() == []


def test_a_setting_is_not_varied_where_it_has_no_effect(filtra):
    grid = ["--grid", "model.conv=filtra,vanilla", "--grid", "model.basis=complete,orn"]
    rows = filtra("sweep", "--out", "runs", "--preset", "quickstart", *grid, "--dry-run", "--json").json
    variants = [tuple(row["settings"].values()) for row in rows]
    assert variants == [("filtra", "complete"), ("filtra", "orn"), ("vanilla", None)]


def test_each_public_data_set_is_found_in_its_own_subfolder(filtra):
    write_idx_set(Path("data/mnist"))
    command = ["sweep", "--out", "runs", "--preset", "*mnist-c8-upright", "--data", "data", "--dry-run"]
    assert "files of fmnist" in filtra(*command, status=2).err
    write_idx_set(Path("data/fmnist"))
    assert filtra(*command).out.count("planned") == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--preset", "quickstop*"], "No preset matches"),
        (["--grid", "model.group=c4,e4"], "model.group must be"),
        (["--grid", "model.grup=c4,d4"], "Did you mean 'model.group'"),
        (["--grid", "model.group=c4,"], "value is missing"),
        (["--grid", "task=classify,segment"], "task=segment"),
        (["--grid", "data.path=nowhere,elsewhere"], "no data at"),
        (["--seeds", "0,1", "--seed", 2], "both varied and set"),
        (["--grid", "model.basis=paper,orn", *sets(model__conv="vanilla")], "would have no effect"),
        (["--devices", "cpu,cuda:99"], "no device cuda:99"),
        (["--slurm", "gpus"], "KEY=VALUE"),
        (["--seeds", ",".join(map(str, range(200))), "--grid", f"train.epochs={str([*range(1, 99)])[1:-1]}"], "limit"),
    ],
)
def test_a_mistake_is_refused_before_any_run(filtra, flags, words):
    assert words in filtra("sweep", "--out", "runs", "--preset", "quickstart", *flags, status=2).err
    assert os.listdir() == []


@posix_only
def test_a_killed_sweep_is_finished_by_the_same_command(filtra, images):
    command = ["sweep", "--data", images, *SMALL, "--grid", "model.group=c4,d4", "--seeds", "0,1", "--epochs", 4]
    whole = filtra(*command, "--out", "whole", "--jobs", 2, "--json")
    assert statuses(whole) == ["done"] * 4
    names = [Path(row["run"]).name for row in whole.json]

    arguments = [sys.executable, "-m", "filtra_cli", *map(str, command), "--out", "broken"]
    with subprocess.Popen(arguments, start_new_session=True) as sweep:
        try:
            wait_for(Path("broken", names[2], "last.pt").exists)
        finally:
            os.killpg(sweep.pid, signal.SIGKILL)
    assert not Path("broken", names[3], "result.json").exists()

    first_result = Path("broken", names[0], "result.json").stat().st_mtime_ns
    assert statuses(filtra(*command, "--out", "broken", "--json")) == ["done"] * 4
    assert Path("broken", names[0], "result.json").stat().st_mtime_ns == first_result
    for name in names:
        assert same_weights(Path("whole", name, "best.pt"), Path("broken", name, "best.pt"))
    assert [row["seeds"] for row in filtra("report", "broken", "--json").json] == [[0, 1], [0, 1]]
    assert "train.epochs=4, and not 5" in filtra(*command, "--out", "broken", "--epochs", 5, status=2).err


def test_a_failed_run_stops_no_other_and_is_tried_again(filtra, images):
    command = ["sweep", "--out", "runs", "--data", images, *SMALL, "--grid", "train.lr=1e30,0.01", "--max-steps", 3]
    outcome = filtra(*command, "--json", status=1)
    assert statuses(outcome) == ["failed", "done"]
    assert "NaN" in outcome.json[0]["problem"]
    assert "1 of 2 runs to train" in filtra(*command, status=1).err


def test_a_run_that_another_process_has_is_put_last_and_waited_for(filtra, images):
    command = ["sweep", "--out", "runs", "--data", images, *SMALL, "--seeds", "0,1", "--max-steps", 1, "--json"]
    first, second = (RunFolder(Path(row["run"])) for row in filtra(*command, "--dry-run").json)
    is_locked = threading.Event()
    began_under_lock = []

    def hold_first_run():
        with first.locked():
            is_locked.set()
            wait_for(second.result.exists)
            began_under_lock.append(first.config_file.exists())

    holder = threading.Thread(target=hold_first_run)
    holder.start()
    is_locked.wait()
    assert statuses(filtra(*command)) == ["done", "done"]
    holder.join()
    assert began_under_lock == [False]


@posix_only
def test_a_slurm_job_saves_before_submitit_hears_of_the_time_limit(images, monkeypatch, request):
    (run,) = plan(Path("runs"), [], None, {"data.path": str(images), "train.max_steps": 3, "train.batch_size": 8}, {})
    saved_steps = []

    def requeue(_number, _frame):
        saved_steps.append(read_checkpoint(run.folder.last).training["progress"]["step"])

    default = signal.signal(signal.SIGUSR2, requeue)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR2, default))
    monkeypatch.setattr(worker, "_redirect_output", lambda _: None)
    at_step(monkeypatch, 1, lambda _: signal.raise_signal(signal.SIGUSR2))
    task = slurm.SlurmTask(run)
    with pytest.raises(SystemExit):
        task()
    assert saved_steps == [2]
    task()
    assert run.folder.result.exists()


@posix_only
def test_slurm_gets_one_array_and_no_job_twice(filtra, monkeypatch, tmp_path):
    """Scripts stand in for Slurm. No job runs, so each ends without a result."""
    pytest.importorskip("submitit")
    scripts = {
        "sbatch": 'cat "$1" >> submitted; echo Submitted batch job 7',
        "squeue": "cat queue 2> /dev/null; rm -f queue",
        "srun": "exit 1",
    }
    for name, script in scripts.items():
        Path(name).write_text(f"#!/bin/sh\n{script}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    command = ["sweep", "--out", "runs", "--preset", "quickstart", "--seeds", "0,1", "--jobs", 1]
    command += ["--slurm", "cpus-per-task=4", "--slurm", "time=2:00:00"]

    assert "job 7_0 ended early" in filtra(*command, status=1).err
    submitted = Path("submitted").read_text()
    for option in ("--array=0-1%1", "--cpus-per-task=4", "--time=2:00:00"):
        assert f"#SBATCH {option}\n" in submitted

    Path("queue").write_text("7_0 RUNNING\n7_1 PENDING\n")
    assert "2 were queued" in filtra(*command, status=1).err
    assert Path("submitted").read_text() == submitted
