import json
import os
import sys
from dataclasses import dataclass

import pytest
import torch
from helpers import SMALL, TINY, sets, write_class_folders, write_idx_set, write_pairs
from hypothesis import settings

from filtra_cli.cli.app import main

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Hugging Face's client reads these once, as it loads. No test sees the user's weights or token, or reaches the hub.
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", HF_HUB_DISABLE_IMPLICIT_TOKEN="1")
os.environ["HF_HUB_CACHE"] = os.path.join(os.devnull, "hub")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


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
def own_thread_count():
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


@pytest.fixture(scope="session")
def pictures(tmp_path_factory):
    return write_class_folders(tmp_path_factory.mktemp("pictures"))


@pytest.fixture(scope="session")
def class_run(tmp_path_factory, pictures):
    run = tmp_path_factory.mktemp("runs") / "classes"
    assert call("train", "--data", pictures, "--out", run, *TINY, *sets(model__channels="48,48"), "--epochs", 6) == 0
    return run


@pytest.fixture(scope="session")
def direction_run(tmp_path_factory, pictures):
    run = tmp_path_factory.mktemp("runs") / "direction"
    assert call("train", "--data", pictures, "--task", "direction", "--out", run, *TINY, "--epochs", 12) == 0
    return run


@pytest.fixture(scope="session")
def pairs(tmp_path_factory):
    return write_pairs(tmp_path_factory.mktemp("pairs"))


@pytest.fixture(scope="session")
def segment_run(tmp_path_factory, pairs):
    run = tmp_path_factory.mktemp("runs") / "segment"
    assert call("train", "--data", pairs, *SMALL, "--epochs", 12, "--out", run) == 0
    return run
