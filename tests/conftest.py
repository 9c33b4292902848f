import functools
import json
import os
import sys
from dataclasses import dataclass

if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has a core, and torch reads this as it loads
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import examples
import pytest
import torch
from filelock import FileLock
from helpers import write_idx_set
from hypothesis import settings

from filtra_cli.cli.app import main
from filtra_cli.tasks.registry import TASK_INFOS

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Hugging Face's client reads these once, as it loads. No test sees the user's weights or token, or reaches the hub.
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_IMPLICIT_TOKEN="1")
os.environ["HF_HUB_CACHE"] = os.path.join(os.devnull, "hub")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """`pytest -m gpu` imports no other test file, since some need packages that a GPU image lacks."""
    if config.option.markexpr == "gpu" and collection_path.is_file():
        return collection_path.name != "test_gpu.py"
    return None


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """No test reads the user's cache or reaches the network."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FILTRA_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("FILTRA_OFFLINE", "1")
        for name in ("FILTRA_DEBUG", "FILTRA_MIRROR", "FORCE_COLOR"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(autouse=True)
def seeded_and_elsewhere(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def restored_thread_count():
    """Resuming a run restores its thread count, which must not carry over to the next test."""
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def call(*arguments):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "argv", ["filtra", *map(str, arguments)])
        main()
    return stop.value.code or 0


@pytest.fixture
def filtra(capsys):
    """Run the command in this process, and require the exit status given."""

    def run(*arguments, status=0):
        capsys.readouterr()
        outcome = Outcome(call(*arguments), *capsys.readouterr())
        assert outcome.status == status, outcome.err + outcome.out
        assert "may be a bug" not in outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def idx_folder(tmp_path_factory):
    return write_idx_set(tmp_path_factory.mktemp("idx"))


# Each task by the name of its folder. Of two entries in one folder, the first stands for both.
TASKS = {info.load.__module__.rpartition(".")[2]: info for info in reversed(TASK_INFOS)}


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """The example of a task's kind of label, with the flags that choose the task."""

    @functools.cache
    def make(name):
        written = examples.BY_TASK[name](tmp_path_factory.mktemp(name))
        return written._replace(reading=["--task", TASKS[name].task, *written.reading])

    return make


@pytest.fixture(scope="session")
def trained(tmp_path_factory, example):
    """A task's run on its example. It is trained once for all tests and workers, so copy it before changing it."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def run_of(name):
        run = shared / f"{name}-run"
        with FileLock(shared / f"{name}.lock"):
            if not run.exists():
                assert call("train", *example(name).flags, "--epochs", example(name).epochs, "--out", run) == 0
        return run

    return run_of


@pytest.fixture(scope="session")
def images(example):
    return example("classify").data


@pytest.fixture(scope="session")
def pairs(example):
    return example("segment").data


@pytest.fixture(scope="session")
def class_run(trained):
    return trained("classify")


@pytest.fixture(scope="session")
def direction_run(trained):
    return trained("direction")


@pytest.fixture(scope="session")
def segment_run(trained):
    return trained("segment")
