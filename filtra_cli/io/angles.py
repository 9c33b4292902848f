"""Converting angles between a file's convention and ours, which is degrees counter-clockwise from up."""

import math

from filtra_cli.config.schema import DataConfig


def angle_from_table(angle: float, config: DataConfig) -> float:
    """An angle in the user's convention, as one in ours."""
    degrees = math.degrees(angle) if config.angle_unit == "radians" else angle
    if config.angle_clockwise:
        degrees = -degrees
    if config.angle_zero == "right":
        degrees -= 90
    return degrees % config.period


def _to_table(degrees: float, config: DataConfig) -> float:
    """The inverse of `angle_from_table`."""
    if config.angle_zero == "right":
        degrees += 90
    if config.angle_clockwise:
        degrees = -degrees
    degrees %= config.period
    return math.radians(degrees) if config.angle_unit == "radians" else degrees


def reported(degrees: float, config: DataConfig) -> dict[str, float]:
    """An angle's JSON keys: `angle_deg` in our convention, and `angle` in the user's if that differs."""
    if config.angle_zero == "up" and not config.angle_clockwise and config.angle_unit == "degrees":
        return {"angle_deg": degrees}
    return {"angle_deg": degrees, "angle": _to_table(degrees, config)}
