"""Warnings: telling the user of something that does not stop the work."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import final

_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # all but the newline


def escape_controls(value: object) -> str:
    """Text with its control characters escaped, so that a terminal will not act on them."""
    return _CONTROL_CHARACTER.sub(lambda match: match[0].encode("unicode_escape").decode(), str(value))


def warn(*messages: str) -> None:
    for message in messages:
        print(f"Warning: {escape_controls(message)}", file=sys.stderr)


def first_few(names: Sequence[object], most: int = 3) -> str:
    """The first few names and the number of the others, as in "a, b, c and 7 more"."""
    shown = ", ".join(str(name) for name in names[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most:,} more"


@final
class WarningLog:
    """Collects warnings about files, so that each is reported once, with its first file and a count."""

    def __init__(self) -> None:
        self._first_names: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, name: str, warnings: Iterable[str]) -> None:
        """Each warning completes the sentence "NAME has ..."."""
        for warning in warnings:
            self._first_names.setdefault(warning, name)
            self._counts[warning] += 1

    def lines(self) -> list[str]:
        lines = []
        for warning, name in self._first_names.items():
            others = self._counts[warning] - 1
            subject = f"{name} and {others:,} more have" if others else f"{name} has"
            lines.append(f"{subject} {warning}.")
        return lines
