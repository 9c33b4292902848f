"""Telling the user of something that does not stop the work."""

import re
import sys

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def inert(value: object) -> str:
    """Text with its control characters spelled out, so that a terminal will not act on them."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(value))


def notify(message: str) -> None:
    print(f"Note: {inert(message)}", file=sys.stderr)
