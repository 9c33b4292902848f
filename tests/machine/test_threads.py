"""The thread count, a busy machine, and what the library leaves alone in its user's process."""

import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import TINY, sets

from filtra_cli import build_model
from filtra_cli.machine import cores, threads

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/job/step", {"job/cpu.max": "200000 100000", "job/step/cpu.max": "800000 100000"}, 2),
        ("0::/seen/from/the/host", {"cpu.max": "50000 100000"}, 0.5),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "3000", "cpu/cpu.cfs_period_us": "1000"}, 3),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        (None, {}, None),
    ],
)
def test_a_containers_limit(tmp_path, groups, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": groups}
    for name, text in files.items():
        if text is not None:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text + "\n")
    assert cores.core_quota(tmp_path) == quota


@pytest.mark.parametrize(("variable", "asked", "count"), [(None, None, 2), ("4", None, 4), (None, 3, 3)])
def test_the_limit_binds_only_the_default(monkeypatch, variable, asked, count):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if variable:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(threads, "core_quota", lambda: 1.5)
    torch.set_num_threads(4)
    threads.use_threads(asked)
    assert torch.get_num_threads() == count


def test_a_run_keeps_its_threads_until_told_otherwise(filtra, images):
    def count(*arguments):
        torch.set_num_threads(1)
        filtra(*arguments)
        return torch.get_num_threads()

    assert count("train", "--data", images, *TINY, "--epochs", 1, "--threads", 3, "--out", "run") == 3
    assert count("train", "--resume", "run", "--epochs", 2) == 3
    assert count("train", "--resume", "run", "--epochs", 3, "--threads", 2) == 2
    assert count("eval", "run") == 1
    assert count("eval", "run", "--threads", 2) == 2
    assert "train.threads" in filtra("train", "--data", images, *sets(train__threads=0), status=2).err


def test_what_counts_as_oversubscribed():
    assert threads.oversubscribed(2, 2, taken=0.7, quota=None)
    assert threads.oversubscribed(2, 64, taken=0, quota=1.5)
    assert not threads.oversubscribed(2, 2, taken=0.1, quota=None)
    assert not threads.oversubscribed(8, 16, taken=3, quota=None)
    assert not threads.oversubscribed(1, 1, taken=0.9, quota=None)


@linux
def test_another_processs_work_is_counted():
    if Path("/proc/stat").read_text().split()[1] == "0":
        pytest.skip("this kernel counts no time")
    before = cores.Usage.now()
    subprocess.run([sys.executable, "-c", "import time\nwhile time.process_time() < 0.5: pass"], check=True)
    assert cores.Usage.now().others - before.others > 0.2


@linux
def test_sleeping_waits_change_no_result_and_leave_no_thread(monkeypatch):
    monkeypatch.setattr(
        threads, "oversubscribed", lambda *_: False
    )  # an earlier command's watcher keeps no team of its own
    openmp = threads.gnu_openmp()
    if openmp is None:
        pytest.skip("this torch has another OpenMP")
    torch.set_num_threads(2)
    network = build_model("quickstart")
    x = torch.rand(16, 1, 28, 28)

    def gradients():
        return torch.autograd.grad(network(x).square().sum(), list(network.parameters()))

    def soon(condition):
        """Whether the set of this process's threads meets the condition within 20 seconds."""
        for _ in range(2000):
            if condition(set(os.listdir("/proc/self/task"))):
                return True
            time.sleep(0.01)
        return False

    expected = gradients()
    before = set(os.listdir("/proc/self/task"))
    with threads.sleeping_waits(openmp):
        assert soon(lambda now: len(now - before) > cores.usable_cores())
        assert all(map(torch.equal, gradients(), expected))
    assert soon(lambda now: now <= before)


MAPS_A_LARGE_BLOCK = """
import ctypes, sys
{work}
class Counts(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in "abcdefghij"]
libc = ctypes.CDLL(None)
libc.mallinfo2.restype = Counts
before = libc.mallinfo2().d  # the number of mapped blocks
libc.malloc(250 * 2**20)
print(libc.mallinfo2().d - before)
"""
LIBRARY = "import torch, filtra_cli; filtra_cli.build_model('quickstart')(torch.rand(128, 1, 28, 28)).sum().backward()"
COMMAND = "from filtra_cli.cli.app import main\nsys.argv[1:] = ['--version']\ntry: main()\nexcept SystemExit: pass"


@linux
@pytest.mark.parametrize(("work", "mapped"), [(LIBRARY, "1"), (COMMAND, "0")], ids=["library", "command"])
def test_only_the_command_tunes_malloc(work, mapped):
    if not hasattr(ctypes.CDLL(None), "mallinfo2") or any(name.startswith("MALLOC_") for name in os.environ):
        pytest.skip("needs an untuned glibc")
    done = subprocess.run([sys.executable, "-c", MAPS_A_LARGE_BLOCK.format(work=work)], capture_output=True, text=True)
    assert done.stdout.split()[-1:] == [mapped], done.stderr
