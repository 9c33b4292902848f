"""Run folders. Nothing inside one names its own place, so it can be moved. Imports no torch."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filtra_cli import files
from filtra_cli.config.schema import Config
from filtra_cli.config.values import to_yaml
from filtra_cli.errors import InputError
from filtra_cli.runs.migrate import migrate_result
from filtra_cli.runs.resolve import resolve

RUN_FORMAT = 1
_LOCK = ".lock"


@dataclass(frozen=True)
class RunFolder:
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
    def result(self) -> Path:
        return self.path / "result.json"

    @property
    def has_saved(self) -> bool:
        """Whether the run ever wrote `last.pt`. If it did, starting it over would lose work."""
        return any(path.exists() for path in (self.last, self.result, self.path / "engines.json"))

    def read_config(self) -> Config:
        return resolve(None, self.config_file)

    def write_config(self, config: Config) -> None:
        files.write_text(self.config_file, to_yaml(config))

    def write_record(self, name: str, record: dict[str, object]) -> None:
        files.write_json(self.path / f"{name}.json", {"format": RUN_FORMAT, **record})

    def read_split(self) -> dict[str, list[str]] | None:
        path = self.path / "split.json"
        if not path.exists():
            return None
        record = files.read_json(path, RUN_FORMAT)
        split = {name: record.get(name, []) for name in ("train", "val", "test")}
        if not all(isinstance(keys, list) and all(isinstance(k, str) for k in keys) for keys in split.values()) or not (
            split["train"] and split["val"]
        ):
            raise InputError(f"{path} is damaged: it must list the train, val and test images.")
        return split

    def _contents(self) -> list[Path]:
        return [item for item in self.path.iterdir() if item.name != _LOCK and not _is_staging(item)]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Be the folder's only writer. The system frees the lock however the process ends."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process is writing the run {self.path}. Wait for it, or stop it.") from None
        except OSError as error:
            raise InputError(f"Cannot write in {self.path}: {error.strerror}.") from error
        try:
            for leftover in filter(_is_staging, self.path.iterdir()):
                shutil.rmtree(leftover, ignore_errors=True)
            yield
        finally:
            lock.release()

    def require_empty(self) -> None:
        if self._contents():
            remedy = "Continue it with --resume, or choose" if self.config_file.exists() else "Choose"
            raise InputError(f"{self.path} already exists and is not empty. {remedy} another --out.")

    def discard(self, keep_folder: bool) -> None:
        """Take back a start that failed before it trained."""
        for name in ("config.yaml", "split.json", "versions.json", _LOCK):
            with contextlib.suppress(OSError):
                (self.path / name).unlink()
        if not keep_folder:
            with contextlib.suppress(OSError):
                self.path.rmdir()


def read_result(path: Path) -> dict[str, Any]:
    """The contents of a `result.json` of any release, in today's format."""
    return migrate_result(files.read_json(path, RUN_FORMAT), path)


def _is_staging(path: Path) -> bool:
    return path.name.startswith(files.STAGING_PREFIX)


def make_folder(out: Path | None, name: str) -> tuple[RunFolder, bool]:
    """The folder for a new run, and whether it was there already: `out`, or a free name under `runs`."""
    if out is not None and out.expanduser().is_dir():
        folder = RunFolder(out.expanduser())
        if not (folder.path / _LOCK).exists():  # otherwise the lock is tried first, to name a live run as such
            folder.require_empty()
        return folder, True
    for number in itertools.count(1):
        path = out.expanduser() if out else Path("runs", name if number == 1 else f"{name}-{number}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if out is None:
                with contextlib.suppress(FileExistsError):
                    path.mkdir()
                    break
            else:
                path.mkdir(exist_ok=True)
                break
        except OSError as error:
            raise InputError(f"Cannot make the run folder {path}: {error.strerror}.") from error
    return RunFolder(path), False
