"""What guessing gives for measured angles. An equivariant network cannot learn angles in a wrong convention."""

from filtra_cli.config.schema import DataConfig
from filtra_cli.tasks.base import ChanceLevel


def angle_chance_level(config: DataConfig) -> ChanceLevel:
    sense = "clockwise" if config.angle_clockwise else "counter-clockwise"
    other_zero = "right" if config.angle_zero == "up" else "up"
    sentences = [
        f"The angles were read as {sense} from {config.angle_zero}.",
        f"If they run the other way, add --set data.angle_clockwise={str(not config.angle_clockwise).lower()}.",
        f"If they count from {other_zero}, add --set data.angle_zero={other_zero}.",
    ]
    if config.period == 360:
        sentences.append("If they are axes, with no front, pass --period 180.")
    sentences.append("`filtra inspect --out FILE` draws them as they were read.")
    return ChanceLevel(
        "angle_error_deg",
        "an angle error",
        "°",
        guessing=lambda _: config.period / 4,
        perfect=0,
        likely_causes=" ".join(sentences),
    )
