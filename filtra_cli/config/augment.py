"""The `augment` section of a config: the random transforms of training images."""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Interval

from filtra_cli.config.annotations import Fraction, Trait


@dataclass(frozen=True)
class AugmentConfig:
    rotate: bool = True
    """Rotate training images by a uniform angle."""
    unturned: Fraction = 0.0
    """Except for `direction`, the fraction left unrotated, and so as sharp as test images."""
    quarter_turns: bool = False
    """Give those a random quarter turn, which ordinary convolutions need."""
    mirror: bool = False
    """Flip half of the images. `images` and the presets like it do so only if `model.group` has flips."""
    shift: Annotated[float, Interval(ge=0, le=0.5), Trait.OFF_IS_ZERO] = 0.0
    """The largest shift, as a fraction of the side."""
    subpixel: bool = False
    """Shift unrotated images by fractions of a pixel, which blurs as a rotation does."""
    scale: Annotated[float, Interval(ge=0, le=0.5), Trait.OFF_IS_ZERO] = 0.0
    """The largest relative zoom."""
    contrast: Annotated[float, Interval(ge=0, le=0.9), Trait.OFF_IS_ZERO] = 0.0
    """The largest relative change of contrast."""
    cooldown: Annotated[Fraction, Trait.OFF_IS_ZERO] = 0.0
    """The last fraction of a run, which goes without those two, since size or contrast may tell classes apart."""
    focus: Fraction = 0.0
    """U-Net: the fraction of crops placed on an object or a class."""
    empty: Fraction = 0.0
    """`objects`: the fraction of crops that show an empty field."""
    fill: Literal["zeros", "reflection"] = "zeros"
    """What fills the corners."""
    resampling: Literal["bilinear", "bicubic"] = "bilinear"
    """`bicubic` is sharper."""
    sharp: Fraction = 0.0
    """The fraction of images transformed with almost no blur, so that a network learns to do without
    [its traces](paper.md#what-a-direction-score-means). Not for a U-Net."""
