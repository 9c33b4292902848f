"""Telling the user of something that does not stop the work."""

import re
import sys
from collections.abc import Iterable, Sequence

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def inert(value: object) -> str:
    """Text with its control characters spelled out, so that a terminal will not act on them."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(value))


def warn(*messages: str) -> None:
    for message in messages:
        print(f"Note: {inert(message)}", file=sys.stderr)


def some(names: Sequence[object], most: int = 3) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


class WarningLog:
    """What is worth saying of images, said once for all that share it."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[str, int]] = {}

    def add(self, name: str, notes: Iterable[str]) -> None:
        for note in notes:
            first, count = self._seen.get(note, (name, 0))
            self._seen[note] = first, count + 1

    def lines(self) -> list[str]:
        return [
            f"{first} and {count - 1:,} more have {note}." if count > 1 else f"{first} has {note}."
            for note, (first, count) in self._seen.items()
        ]
