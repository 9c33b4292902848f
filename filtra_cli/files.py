"""Writing files so that a reader sees the old contents or the new, never a part."""

import json
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filtra_cli.errors import FiltraError, InputError

STAGING_PREFIX = ".partial-"
PATIENCE_SECONDS = 30.0  # how long to wait for another program to close a file
_RETRY_SECONDS = 0.05
_WINDOWS_FILE_IN_USE = (5, 32)  # ERROR_ACCESS_DENIED and ERROR_SHARING_VIOLATION


class WriteError(FiltraError):
    """A file cannot be written, as when the disk is full or read-only."""


@contextmanager
def _as_write_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from error


def _replace(staged: Path, path: Path) -> None:
    """Rename, and retry for a while: Windows refuses as long as a reader, such as a virus scanner, has `path` open."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            staged.replace(path)
            return
        except PermissionError as error:
            in_use = getattr(error, "winerror", None) in _WINDOWS_FILE_IN_USE
            if not in_use or time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_SECONDS)


@contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """A temporary folder in `parent`. On Windows, files made in one of `tempfile`'s stay unreadable to other users."""
    folder = parent / f"{STAGING_PREFIX}{secrets.token_hex(8)}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if the block succeeds, and is deleted if it does not."""
    with _as_write_error(path), staging(path.parent) as folder:
        staged = folder / path.name
        yield staged
        with staged.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(staged, path)


def append(path: Path, data: bytes) -> None:
    """Add to a log. This alone is not atomic: a resumed run rewrites or overrides its logs."""
    with _as_write_error(path):
        path.parent.mkdir(exist_ok=True)
        with path.open("ab") as file:
            file.write(data)


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as staged:
        staged.write_bytes(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read one of our JSON files, all of which carry a format version."""
    try:
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"Cannot read {path}: it is not JSON.") from error
    if not isinstance(value, dict):
        raise InputError(f"{path} was not written by filtra.")
    check_format(value.get("format"), newest_format, path)
    return value


def check_format(version: object, newest: int, source: object) -> None:
    """Refuse a stored format version that is invalid or too new. `source` names the file in the message."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{source} has no valid format version.")
    if version > newest:
        raise InputError(f"{source} has format {version}, newer than this filtra reads ({newest}). Upgrade filtra.")


def prepare_output(path: Path, suffixes: tuple[str, ...] = ()) -> Path:
    """Check a path that the user named for a result, and make its folder."""
    path = path.expanduser()
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"The name {path} must end in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path.parent}: {error.strerror}.") from error
    return path
