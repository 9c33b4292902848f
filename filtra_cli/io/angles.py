"""Angles in a file's own convention, and in ours: degrees counter-clockwise from up."""

import math

from filtra_cli.config.schema import DataConfig


def from_table(angle: float, config: DataConfig) -> float:
    degrees = math.degrees(angle) if config.angle_unit == "radians" else angle
    return ((-degrees if config.angle_clockwise else degrees) - 90 * (config.angle_zero == "right")) % config.period


def reported(degrees: float, config: DataConfig) -> dict[str, float]:
    """An angle by its JSON keys: ours, and the table's own if that has another convention."""
    if (config.angle_zero, config.angle_clockwise, config.angle_unit) == ("up", False, "degrees"):
        return {"angle_deg": degrees}
    own = (degrees + 90 * (config.angle_zero == "right")) * (-1 if config.angle_clockwise else 1) % config.period
    return {"angle_deg": degrees, "angle": math.radians(own) if config.angle_unit == "radians" else own}
