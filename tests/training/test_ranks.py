"""Several processes, joined over the loopback interface."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import LOOPBACK, TINY, sets, torchrun

from filtra_cli.errors import FiltraError
from filtra_cli.machine.ranks import Ranks


def test_two_ranks_match_one_process_and_resume(filtra, images):
    # A batch of 7 is shared unevenly, and so are the 11 test images.
    recipe = sets(train__optimizer="sgd", train__schedule="constant", train__batch_size=7, data__test_fraction=0.18)
    flags = ["train", "--data", images, *TINY, *recipe, *sets(augment__cooldown=0)]  # It would go by the run's length.
    alone = filtra(*flags, "--epochs", 2, "--out", "alone", "--json").json
    torchrun(*flags, "--max-steps", 4, "--epochs", 2, "--out", "shared", launcher=True)
    shared = torchrun("train", "--resume", "shared", *sets(train__max_steps="null"))
    assert (shared["ranks"], shared["samples"], shared["steps"]) == (2, 11, alone["steps"])
    assert len(list(Path("shared/tensorboard").iterdir())) == 2
    weights = [torch.load(f"{run}/last.pt")["weights"] for run in ("alone", "shared")]
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)
    assert filtra("eval", "shared", "--json").json["loss"] == pytest.approx(shared["loss"], rel=1e-5)


LEAVE = """
import contextlib, pathlib, torch
from filtra_cli.machine.ranks import Ranks
with contextlib.suppress(ZeroDivisionError), Ranks(size=2).connected():
    torch.optim.SGD([torch.zeros(1)])
    {ending}
print([name for task in pathlib.Path("/proc/self/task").iterdir() if "gloo" in (name := (task / "comm").read_text())])
"""


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs /proc")
@pytest.mark.parametrize("ending", ["pass", "1 / 0"])
def test_no_thread_of_a_job_lives_on_to_abort_the_exit(ending):
    job = LOOPBACK | {"WORLD_SIZE": "1", "RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    command = [sys.executable, "-c", LEAVE.format(ending=ending)]
    done = subprocess.run(command, env=os.environ | job | {"CUDA_VISIBLE_DEVICES": ""}, capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize(("fault", "words"), [("0.png", "Rank 1 reads other images"), ("gone", "Rank 1: There is no")])
def test_ranks_with_different_folders_are_refused(images, fault, words):
    """Each rank stands in a folder of its own, and /proc makes one path mean both, as on two machines."""
    if not Path("/proc/self/cwd").exists():
        pytest.skip("needs /proc")
    for machine in "01":
        shutil.copytree(images, f"{machine}/data")
    shutil.rmtree("1/data") if fault == "gone" else os.remove(f"1/data/blue/{fault}")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = LOOPBACK | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    command = [sys.executable, "-m", "filtra_cli", "train", "--data", "/proc/self/cwd/data", "--out", "run", *TINY]
    ranks = [
        subprocess.Popen(command, cwd=rank, env=os.environ | job | {"RANK": rank}, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    for rank in ranks:
        assert words in rank.communicate(timeout=120)[1]
        assert rank.returncode == 2
    assert not Path("0/run").exists()


def test_ranks_that_cannot_connect_are_told_about_the_interface(monkeypatch):
    def refuse(*_):
        raise RuntimeError("Gloo connectFullMesh failed")

    monkeypatch.setattr(torch.distributed, "init_process_group", refuse)
    with pytest.raises(FiltraError, match="GLOO_SOCKET_IFNAME"), Ranks(0, 2).connected():
        pass


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"MASTER_ADDR": None}, "MASTER_ADDR is not set"),
        ({"MASTER_ADDR": None, "RANK": "1"}, "MASTER_ADDR is not set"),
        ({"MASTER_PORT": None}, "MASTER_PORT is not set"),
        ({"MASTER_PORT": "70000"}, "at most 65535"),
        ({"RANK": "first"}, "RANK must be a whole number"),
        ({"RANK": "2"}, "less than WORLD_SIZE"),
    ],
)
def test_an_incomplete_job_is_refused_in_one_line(filtra, images, monkeypatch, changes, words):
    job = {"WORLD_SIZE": "2", "RANK": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in (job | changes).items():
        monkeypatch.delenv(name, raising=False)
        if value is not None:
            monkeypatch.setenv(name, value)
    (line,) = filtra("train", "--data", images, "--out", "run", status=2).err.splitlines()
    assert words in line
    assert not Path("run").exists()
