"""The switch that forbids every download."""

import os


def offline() -> bool:
    return os.environ.get("FILTRA_OFFLINE", "0") not in ("", "0")
