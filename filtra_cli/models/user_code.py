"""Importing the function or class that a user names as the backbone. No other module runs a user's code.

A run keeps a copy of the user's file, and its checkpoints hold the file's hash. So the run gives the same answers after
the file has been edited, moved or deleted.
"""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from filtra_cli import files
from filtra_cli.config import trust
from filtra_cli.config.user_code import CodeReference
from filtra_cli.errors import InputError, first_line, suggest

COPY_NAME = "backbone.py"  # in the run folder


class StoredCode(NamedTuple):
    """The file that a run was trained with: its hash, and the folder that should hold its copy."""

    sha256: str
    folder: Path


class UserCode(NamedTuple):
    """An imported backbone.

    Attributes:
        build: The user's function or class.
        file: Where it is defined, for messages.
        source: The bytes that were run, or `None` for an installed module, of which a run keeps no copy.
    """

    build: Callable[..., Any]
    file: Path | None
    source: bytes | None


def _sha256(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()


def _has_hash(file: Path, sha256: str) -> bool:
    return file.is_file() and _sha256(file.read_bytes()) == sha256


def keep_copy(source: bytes, folder: Path) -> str:
    """Put the source in a run folder, unless it is there, and return its hash."""
    sha256 = _sha256(source)
    if not _has_hash(folder / COPY_NAME, sha256):
        files.write_bytes(folder / COPY_NAME, source)
    return sha256


@contextmanager
def blaming(backbone: str, file: Path | None) -> Iterator[None]:
    """Turn a failure in the user's code into an `InputError` that names the line of their file."""
    try:
        yield
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) == file]
        line = f" at line {frames[-1].lineno}" if frames else ""
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {first_line(error)}"
        raise InputError(f"{backbone} failed{line}. {cause}") from error


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Meanwhile, modules are also looked for in that folder, after all that are installed."""
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _file_of_run(named_file: Path, stored: StoredCode) -> Path:
    """The file with the very bytes that the run was trained with."""
    if _has_hash(named_file, stored.sha256):
        return named_file
    copy = stored.folder / COPY_NAME
    if not trust.trusts_all():  # the user has named the file as it is now, which says nothing for the copy
        raise InputError(
            f"{named_file} has changed since the run in {stored.folder} began. Train anew in another folder, or "
            f"add --trust-code to go on with the run's own copy, {copy}."
        )
    for file in (copy, stored.folder / named_file.name):
        if _has_hash(file, stored.sha256):
            return file
    raise InputError(
        f"The run's network is defined in {named_file}, which is missing or has changed. "
        f"Put the run's copy of it, {COPY_NAME}, beside the checkpoint in {stored.folder}."
    )


def _run_source(source: bytes, file: Path) -> ModuleType:
    """The module of that source. It is registered under its hash, since pickle and dataclasses look modules up."""
    module = ModuleType(f"filtra_backbone_{_sha256(source)[:16]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    exec(compile(source, str(file), "exec"), vars(module))
    return module


def _find_builder(module: ModuleType, reference: CodeReference) -> Callable[..., Any]:
    builder = getattr(module, reference.name, None)
    if not callable(builder):
        hint = suggest(reference.name, [name for name, value in vars(module).items() if callable(value)])
        raise InputError(f"{reference.location} has no function or class called {reference.name}.{hint}")
    return builder


def import_backbone(backbone: str, stored: StoredCode | None = None) -> UserCode:
    """Import `FILE.py:NAME` or `package.module:NAME`, if the user trusts it. `stored` is given for a trained run."""
    trust.require(backbone)
    reference = CodeReference.parse(backbone)
    if not reference.is_file:
        with _importing_from(Path.cwd()), blaming(backbone, None):
            module = importlib.import_module(reference.location)
        module_file = getattr(module, "__file__", None)
        return UserCode(_find_builder(module, reference), Path(module_file) if module_file else None, source=None)

    named_file = Path(reference.location).absolute()
    file = named_file if stored is None else _file_of_run(named_file, stored)
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}, which model.backbone names: {error.strerror}.") from error
    with _importing_from(named_file.parent), blaming(backbone, file):
        module = _run_source(source, file)
    return UserCode(_find_builder(module, reference), file, source)
