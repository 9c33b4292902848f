"""The switch that forbids every download."""

import os


def offline() -> bool:
    """Whether `FILTRA_OFFLINE` is set, to anything but nothing or 0."""
    return os.environ.get("FILTRA_OFFLINE", "0") not in ("", "0")
