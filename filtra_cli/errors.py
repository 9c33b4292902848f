"""Errors whose message is meant for the user, each with its exit status."""

import difflib
from collections.abc import Iterable

_MIN_SIMILARITY = 0.5  # of difflib's ratio, from 0 to 1, for a word to be suggested


class FiltraError(Exception):
    """The work failed."""

    status = 1


class InputError(FiltraError, ValueError):
    """A flag, setting or file cannot be used as given."""

    status = 2


class NoAnswer(InputError):
    """An image can be read, but a run cannot answer for it. The message becomes the `problem` of its row."""


class NotFinite(FiltraError):
    """A network's output or weights are NaN or infinite."""

    def __init__(self, message: str = "The network's output is NaN or infinite.") -> None:
        super().__init__(message)


class Interrupted(FiltraError):
    """A signal stopped the work. The status is 128 plus its number, as in a shell."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.status = 128 + signal_number


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known word; empty if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=_MIN_SIMILARITY)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def first_line(error: BaseException) -> str:
    """The opening line of another library's error, which may run to pages."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def missing_extra(subject: str, error: ImportError, extra: str | None) -> InputError:
    """The error for a package that is not installed. `extra` is ours that has it, or None for a main dependency."""
    package = str(error.name).partition(".")[0]
    command = f"`pip install {package}`"
    if extra is not None:
        command = f'`pip install ".[{extra}]"` in the clone, or {command}'
    return InputError(f"{subject} needs {package}. Install it with {command}.")
