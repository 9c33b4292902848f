"""Run folders. Nothing inside one names its own place, so it can be moved. Imports no torch."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, final

from filtra_cli import files
from filtra_cli.config import trust
from filtra_cli.config.schema import Config
from filtra_cli.config.values import to_yaml
from filtra_cli.errors import InputError
from filtra_cli.runs.migrate import migrate_result
from filtra_cli.runs.resolve import resolve

RUN_FORMAT = 1
_LOCK = ".lock"
_LOCK_POLL_SECONDS = 0.5
_DEFAULT_PARENT = Path("runs")


class RunInUse(InputError):
    """Another process holds the run folder's lock."""


@final
@dataclass(frozen=True)
class RunFolder:
    """The files of one run. The folder need not exist."""

    path: Path

    @staticmethod
    def of(run: Path) -> "RunFolder":
        """The folder of a RUN argument, which may name a checkpoint in it."""
        run = run.expanduser()
        return RunFolder(run.parent if run.is_file() else run)

    @property
    def config_file(self) -> Path:
        return self.path / "config.yaml"

    @property
    def best(self) -> Path:
        return self.path / "best.pt"

    @property
    def last(self) -> Path:
        return self.path / "last.pt"

    @property
    def labels_only(self) -> Path:
        return self.path / "labels-only.pt"

    @property
    def checkpoints(self) -> tuple[Path, ...]:
        """Every checkpoint that a run may write."""
        return self.best, self.last, self.labels_only

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    @property
    def arrays(self) -> Path:
        """The data of a run that was trained on arrays from Python."""
        return self.path / "data.npz"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def has_saved(self) -> bool:
        """Whether the run ever wrote `last.pt`. If it did, starting it over would lose work."""
        return any(path.exists() for path in (self.last, self.result, self.path / "engines.json"))

    def read_config(self) -> Config:
        with trust.scope():  # nothing in a run's config counts as named by the user
            return resolve(None, self.config_file)

    def write_config(self, config: Config) -> None:
        if config.data.path == os.path.abspath(self.arrays):  # by name alone, so that the folder can be moved
            config = replace(config, data=replace(config.data, path=self.arrays.name))
        files.write_text(self.config_file, to_yaml(config))

    def write_record(self, name: str, record: dict[str, object]) -> None:
        """Write `NAME.json`, with the format of the run folder."""
        files.write_json(self.path / f"{name}.json", {"format": RUN_FORMAT, **record})

    def read_split(self) -> dict[str, list[str]] | None:
        """The keys of the images in train, val and test; or `None` if the run stored no split."""
        path = self.path / "split.json"
        if not path.exists():
            return None
        record = files.read_json(path, RUN_FORMAT)
        split = {name: record.get(name, []) for name in ("train", "val", "test")}
        is_well_formed = all(_is_list_of_text(keys) for keys in split.values())
        if not is_well_formed or not split["train"]:
            raise InputError(f"{path} is damaged: it must list the train, val and test images.")
        return split

    @contextlib.contextmanager
    def locked(self, wait: bool = False) -> Iterator[None]:
        """Be the folder's only writer, or `wait` to become it. The system frees the lock however the process ends."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=-1 if wait else 0, poll_interval=_LOCK_POLL_SECONDS)
        except Timeout:
            raise RunInUse(f"Another process is writing the run {self.path}. Wait for it, or stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {self.path}: {error.strerror}.") from error
        try:
            for leftover in filter(_is_staging, self.path.iterdir()):
                shutil.rmtree(leftover, ignore_errors=True)
            yield
        finally:
            lock.release()

    def require_empty(self) -> None:
        """Refuse a folder that holds anything but the lock and unfinished writes."""
        if any(item.name != _LOCK and not _is_staging(item) for item in self.path.iterdir()):
            remedy = "Continue it with --resume, or choose" if self.config_file.exists() else "Choose"
            raise InputError(f"{self.path} already exists and is not empty. {remedy} another --out.")

    def discard(self, keep_folder: bool) -> None:
        """Remove the files of a run that failed before its first step."""
        for name in ("config.yaml", "split.json", "areas.json", "versions.json", self.arrays.name, _LOCK):
            with contextlib.suppress(OSError):
                (self.path / name).unlink()
        if not keep_folder:
            with contextlib.suppress(OSError):
                self.path.rmdir()


def read_result(path: Path) -> dict[str, Any]:
    """The contents of a `result.json` of any release, in today's format."""
    return migrate_result(files.read_json(path, RUN_FORMAT), path)


def _is_list_of_text(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _is_staging(path: Path) -> bool:
    """Whether this is the temporary folder of an atomic write."""
    return path.name.startswith(files.STAGING_PREFIX)


def _make_numbered_folder(name: str) -> Path:
    """Make the first of `runs/NAME`, `runs/NAME-2` and so on that is free. Two processes never get the same one."""
    _DEFAULT_PARENT.mkdir(exist_ok=True)
    path = _DEFAULT_PARENT / name
    number = 1
    while True:
        try:
            path.mkdir()
            return path
        except FileExistsError:
            number += 1
            path = _DEFAULT_PARENT / f"{name}-{number}"


def make_folder(out: Path | None, name: str) -> tuple[RunFolder, bool]:
    """The folder for a new run, and whether it was there already. It is `out`, or a free name under `runs`."""
    path = _DEFAULT_PARENT / name if out is None else out.expanduser()
    if out is not None and path.is_dir():
        folder = RunFolder(path)
        # With a lock file, the caller checks emptiness once it holds the lock, so a live run is reported as in use.
        if not (path / _LOCK).exists():
            folder.require_empty()
        return folder, True
    try:
        if out is None:
            path = _make_numbered_folder(name)
        else:
            path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the run folder {path}: {error.strerror}.") from error
    return RunFolder(path), False
