"""Turning a checkpoint of an older format into today's, once, as it is loaded."""

from typing import Any


def migrate_checkpoint(contents: dict[str, Any]) -> dict[str, Any]:
    if contents["format"] >= 4:
        return contents
    spec = contents["spec"]
    read_as_format_2 = spec.get("reading", 2) < 3
    reading = {
        "pixels_only": read_as_format_2,
        "first_frame_only": read_as_format_2,
        "scale_by_file_type": spec.get("scaling") is None,
    }
    return contents | {"spec": spec | {"reading": reading}}
