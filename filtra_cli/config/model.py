"""The `model` section of a config: the network and its symmetry."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Interval
from pydantic import AfterValidator, PlainValidator

from filtra_cli import limits
from filtra_cli.config.annotations import PER_LAYER, Fraction, Side, SmallCount, Trait
from filtra_cli.config.user_code import Options, checked_backbone, checked_options


def _group_name(text: str) -> str:
    """`d8` for `D8`, `d_8` or `d08`."""
    match = re.fullmatch(r"(?P<family>[cd])_?(?P<rotations>[0-9]{1,9})", text.strip().lower())
    if match is None or not 1 <= int(match["rotations"]) <= limits.MAX_ROTATIONS:
        raise ValueError(f"cN or dN, such as c4 or d8, with N from 1 to {limits.MAX_ROTATIONS}")
    return f"{match['family']}{int(match['rotations'])}"


def _timm_name(text: str) -> str | None:
    """The setting is easily taken for a switch. Switching it off works; switching it on needs a name."""
    name = text.strip()
    if name.lower() in ("true", "yes", "on", ""):
        raise ValueError("the name of a timm model, such as resnet18.a1_in1k")
    if name.lower() in ("none", "false", "no", "off"):
        return None
    return name


Channels = Annotated[int, Interval(ge=1, le=limits.MAX_LAYER_CHANNELS)]
ChannelsOrZero = Annotated[int, Interval(ge=0, le=limits.MAX_LAYER_CHANNELS)]
LayerNumbers = Annotated[tuple[SmallCount, ...], PER_LAYER]


@dataclass(frozen=True)
class ModelConfig:
    backbone: Annotated[str, AfterValidator(checked_backbone)] = "convnet"
    """`convnet`, `wide_resnet`, `resnet` or `unet`; or your own, as `FILE.py:NAME` or `package.module:NAME`."""
    options: Annotated[dict[str, Any], PlainValidator(checked_options)] = field(default_factory=Options)
    """The keyword arguments of your own. `model.options.NAME` sets one."""
    pretrained: Annotated[str, AfterValidator(_timm_name)] | None = None
    """A [timm model](few-labels.md#pretrained-networks), as the backbone or a U-Net's encoder."""
    weights: Annotated[str | None, Trait.PATH] = None
    """A file of its weights, in place of the download."""
    pretrained_stride: SmallCount = 16
    """Except in a U-Net, the stride of its last stage to use."""
    pretrained_norm: bool = True
    """Keep a transformer's final norm."""
    group: Annotated[str, AfterValidator(_group_name)] = "c8"
    """`cN` for N rotations, or `dN` for flips too."""
    conv: Literal["filtra", "r2conv", "vanilla"] = "filtra"
    """FILTRA's convolution, e2cnn's, or the ordinary one."""
    basis: Literal["paper", "complete", "orn"] = "complete"
    """The [kernel basis](method.md#bases)."""
    interpolation: Literal["bilinear", "nearest", "bicubic", "gaussian", "bandlimited"] = "bilinear"
    """For a filter's [rotated copies](method.md#transformed-copies)."""
    bandwidth: Annotated[float, Interval(ge=0, le=4)] | None = None
    """R2Conv or `bandlimited`: the highest frequency per pixel of radius. Each has its own rule if unset."""
    engine: Annotated[Literal["auto", "dense", "spectral"], Trait.RESUMABLE, Trait.INCIDENTAL] = "auto"
    """The [algorithm](method.md#choosing-an-engine), which changes only rounding."""
    kernel_size: Annotated[int, Interval(ge=1, le=limits.MAX_KERNEL_SIZE)] = 5
    """The side of a filter."""
    channels: Annotated[tuple[Channels, ...], PER_LAYER] = (64, 96, 128, 192, 256)
    """For each layer or stage, rounded to whole fields."""
    scalars: Annotated[tuple[ChannelsOrZero, ...], PER_LAYER] = ()
    """U-Net: trivial fields added to each of the first levels."""
    width: Annotated[float, Interval(ge=0.001, le=64)] = 1.0
    """A factor on the channels."""
    depth: Annotated[int, Interval(ge=10, le=202)] = 28
    """WideResNet: its layers, 6n + 4. ResNet: 18, 34 or 50."""
    unpadded: LayerNumbers = ()
    """Convnet: the layers with one pixel less than "same" padding."""
    pool_after: LayerNumbers = (1, 3)
    """Convnet: the layers followed by max pooling of stride 2."""
    pool_size: SmallCount = 2
    """That pooling's window."""
    reduce_to: Side | None = None
    """Convnet: start with layers of stride 2 until the side is at most this."""
    least_side: Side | None = None
    """Convnet: skip the first poolings until the last map has at least this side."""
    batch_norm: bool = True
    """A ResNet or WideResNet always has it."""
    dropout: Annotated[Fraction, Trait.OFF_IS_ZERO] = 0.0
    """In each residual block, after a convnet's last layer, or at a U-Net's lowest level."""
    global_pool: Literal["mean", "max"] = "mean"
    """Pooling over space."""
    group_pool: Literal["max", "mean", "both"] = "both"
    """Pooling over each field."""
    widen_to: Channels | None = None
    """For classes and numbers, unless pretrained: the channels of a 1×1 layer between those two."""
    hidden: Channels = 128
    """The width of the head."""
    mask: bool = False
    """Zero the input outside its inscribed disk."""
    antialias: bool = False
    """Keep the symmetry [between quarter turns](equivariance.md#every-angle) too."""
    between_angles: bool = True
    """With `antialias`, also between the group's own angles."""
    standardise: Literal["dataset", "image", "both", "auto"] = "dataset"
    """Whose mean and standard deviation normalise the input. `auto` is `image`, which ignores the exposure, or `both`
    if there are several classes, which brightness may tell apart."""
    start: Literal["he", "authors"] = "he"
    """He initialisation on standardised pixels, or the paper's: torch's, on pixels in [0, 1]."""

    def standardise_for(self, class_count: int) -> str:
        """`standardise`, with `auto` resolved."""
        if self.standardise != "auto":
            return self.standardise
        return "both" if class_count > 1 else "image"
