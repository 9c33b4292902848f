"""Writing files safely.

Writes are atomic: a reader sees the old contents or the new, never a part. Results for the user go through
`writing_output`, which replaces only what we wrote, and only if it is unchanged.
"""

import filecmp
import hashlib
import json
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from filtra_cli.errors import FiltraError, InputError

STAGING_PREFIX = ".partial-"
RECORDS_FOLDER = ".filtra"  # beside outputs, with the SHA-256 of each as we wrote it
_SOURCE_PREFIX = "source:"  # of the line in a record that tells which file the output is the result of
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


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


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
        _sync(staged)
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


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record_path(output: Path) -> Path:
    return output.parent / RECORDS_FOLDER / f"{output.name}.sha256"


def _record_lines(output: Path) -> list[str]:
    """The hashes with which we last wrote an output, the newest first, and any line about its source."""
    try:
        return _record_path(output).read_text("ascii", "replace").split()
    except (FileNotFoundError, NotADirectoryError):
        return []


def has_record(path: Path) -> bool:
    """Whether we once wrote an output at this path. It may have been changed since."""
    return bool(_record_lines(path))


def _source_line(output: Path, source: Path) -> str:
    """A hash of the way from an output to its source. It names no folder, and holds if both move together."""
    route = os.path.realpath(source)
    with suppress(ValueError):  # on Windows, there is no way between two drives
        route = os.path.relpath(route, os.path.realpath(output.parent))
    return _SOURCE_PREFIX + hashlib.sha256(os.fsencode(route)).hexdigest()


def has_other_source(output: Path, source: Path) -> bool:
    """Whether an output is there as the result of another file than `source`."""
    if not os.path.lexists(output):
        return False
    recorded = [line for line in _record_lines(output) if line.startswith(_SOURCE_PREFIX)]
    return bool(recorded) and _source_line(output, source) not in recorded


def require_writable_folder(folder: Path) -> None:
    """Make a folder for results, and raise an `InputError` unless files can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staging(folder):
            pass
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from error


def require_replaceable(path: Path, overwrite: bool = False) -> None:
    """Raise an `InputError` unless `path` is free, or is a file that we wrote and that is unchanged.

    `overwrite` allows any file. Call this before long work, to refuse at once; `writing_output` checks again.
    """
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file.")
    if overwrite:
        return
    remedy = "Choose another name or folder, or replace it with --overwrite."
    with _as_write_error(path):
        # Hash first: a process that replaces the file meanwhile keeps the old hash in the record.
        current_hash = _sha256(path) if path.is_file() and not path.is_symlink() else None
        recorded = _record_lines(path)
    if not recorded:
        raise InputError(f"{path} is there already, and filtra has no record of writing it. {remedy}")
    if current_hash not in recorded:
        raise InputError(f"{path} has been changed since filtra wrote it. {remedy}")


@contextmanager
def locked_outputs(folder: Path) -> Iterator[None]:
    """Keep other processes and threads from replacing outputs in a folder, as while a table is read and extended.

    It waits for its turn, and may be nested.
    """
    records = folder.resolve() / RECORDS_FOLDER
    with _as_write_error(folder):
        records.mkdir(parents=True, exist_ok=True)
        lock = FileLock(records / "lock", is_singleton=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def writing_output(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Like `replacing`, but only where `require_replaceable` allows, and with a record of what was written.

    Files that the block writes beside the temporary path, such as a world file, are treated alike. If one of them
    may not be replaced, none is.
    """
    require_replaceable(path, overwrite)
    with _as_write_error(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with _as_write_error(path), staging(path.parent) as folder:
        yield folder / path.name
        with locked_outputs(path.parent):
            install_outputs([StagedOutput(file, path.with_name(file.name)) for file in folder.iterdir()], overwrite)


@contextmanager
def staging_for_outputs(folder: Path) -> Iterator[Path]:
    """A temporary folder for files that are to go to `folder`. If the process is killed, it stays out of sight."""
    records = folder / RECORDS_FOLDER
    with ExitStack() as stack:
        with _as_write_error(folder):
            records.mkdir(parents=True, exist_ok=True)
            temporary = stack.enter_context(staging(records))
        yield temporary


class StagedOutput(NamedTuple):
    """A finished temporary file, the path that it is to have, and any file that it is the result of."""

    staged: Path
    path: Path
    source: Path | None = None


def install_outputs(outputs: Sequence[StagedOutput], overwrite: bool = False) -> None:
    """Put all files in place, or none if one of them may not be replaced. Call it within `locked_outputs`."""
    outputs = [output for output in outputs if not _is_users_identical_file(output)]
    for _, path, source in outputs:
        if source is not None and has_other_source(path, source):
            raise InputError(f"{path} has meanwhile been written for another image of that name. Try again.")
        require_replaceable(path, overwrite)
    for output in outputs:
        with _as_write_error(output.path):
            _sync(output.staged)
            _record(output)
    for staged, path, _ in outputs:  # last and together, so that a kill hardly falls between two of them
        with _as_write_error(path):
            _replace(staged, path)


def _is_users_identical_file(output: StagedOutput) -> bool:
    """Such a file stays the user's, as does the .prj file that an image shares with a mask beside it."""
    if not output.path.is_file() or has_record(output.path):
        return False
    return filecmp.cmp(output.staged, output.path, shallow=False)


def _record(output: StagedOutput) -> None:
    """Record a hash before its file is in place. That of our present file stays, in case the process dies between."""
    lines = [_sha256(output.staged)]
    if output.path.is_file():
        current_hash = _sha256(output.path)
        if current_hash in _record_lines(output.path):
            lines.append(current_hash)
    if output.source is not None:
        lines.append(_source_line(output.path, output.source))
    write_text(_record_path(output.path), "\n".join(lines) + "\n")
