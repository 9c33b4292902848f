"""Every setting, with its type, range and default. docs/config.md says what each one means."""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Annotated, Literal, NamedTuple

from filtra_cli import limits
from filtra_cli.config.tasks import TASKS, Headline, Listing, listing_of

CONFIG_FORMAT = 3


class Range(NamedTuple):
    low: float
    high: float


Count = Annotated[int, Range(1, 10**9)]
Seed = Annotated[int, Range(0, 2**32 - 1)]
Share = Annotated[float, Range(0, 0.9999)]
Rate = Annotated[float, Range(1e-12, 1e38)]
Side = Annotated[int, Range(1, limits.MAX_INPUT_SIDE)]
Channels = Annotated[int, Range(1, limits.MAX_LAYER_CHANNELS)]
Band = Annotated[int, Range(1, limits.MAX_IMAGE_CHANNELS)]
Small = Annotated[int, Range(1, 64)]


@dataclass(frozen=True)
class DataConfig:
    name: Literal["images", "mnist", "kmnist", "fmnist", "emnist", "cifar10", "fmnist-sample", "rotmnist"] = "images"
    path: str | None = None
    labels: str | None = None
    unlabelled: str | None = None
    more_labels: str | None = None
    target: str | None = None
    angle_column: str | None = None
    period: Annotated[int, Range(180, 360)] = 360
    angle_zero: Literal["up", "right"] = "up"
    angle_clockwise: bool = False
    angle_unit: Literal["degrees", "radians"] = "degrees"
    separator: str | None = None
    split_column: str | None = None
    group_column: str | None = None
    encoding: str | None = None
    bands: tuple[Band, ...] = ()
    plane: str | None = None
    level: Annotated[int, Range(0, 30)] = 0
    centre_crop: Side | None = None
    dataset: str | None = None
    mask_names: str | None = None
    mask_orientation: Literal["auto", "upright", "stored"] = "auto"
    background: str | None = None
    masks: Literal["auto", "classes", "instances"] = "auto"
    ignore: str | None = None
    labelled_area: str | None = None
    line_width: Annotated[float, Range(0.1, 10_000)] | None = None
    area_size: Annotated[int, Range(0, limits.MAX_INPUT_SIDE)] | None = None
    object_size: Annotated[float, Range(1, 2000)] | None = None
    min_probability: Share = 0.75
    limit: Count | None = None
    size: Side | None = None
    max_size: Side = 64
    channels: Band | None = None
    val_fraction: Annotated[float, Range(0.001, 0.5)] | None = 0.1
    test_fraction: Annotated[float, Range(0.001, 0.5)] | None = 0.2
    split_seed: Seed = 0
    turn_test: bool = False


@dataclass(frozen=True)
class AugmentConfig:
    rotate: bool = True
    unturned: Share = 0.0
    quarter_turns: bool = False
    mirror: bool = False
    shift: Annotated[float, Range(0, 0.5)] = 0.0
    subpixel: bool = False
    scale: Annotated[float, Range(0, 0.5)] = 0.0
    contrast: Annotated[float, Range(0, 0.9)] = 0.0
    focus: Share = 0.0
    fill: Literal["zeros", "reflection"] = "zeros"
    resampling: Literal["bilinear", "bicubic"] = "bilinear"


@dataclass(frozen=True)
class ModelConfig:
    backbone: Literal["convnet", "wide_resnet", "unet"] = "convnet"
    pretrained: str | None = None
    weights: str | None = None
    pretrained_stride: Small = 16
    pretrained_norm: bool = True
    group: str = "c8"
    conv: Literal["filtra", "r2conv", "vanilla"] = "filtra"
    basis: Literal["paper", "complete"] = "complete"
    interpolation: Literal["bilinear", "nearest", "bicubic", "gaussian", "bandlimited"] = "bilinear"
    bandwidth: Annotated[float, Range(0, 4)] | None = None
    engine: Literal["auto", "dense", "spectral"] = "auto"
    kernel_size: Annotated[int, Range(1, limits.MAX_KERNEL_SIZE)] = 5
    channels: tuple[Channels, ...] = (64, 96, 128, 192, 256)
    scalars: tuple[Annotated[int, Range(0, limits.MAX_LAYER_CHANNELS)], ...] = ()
    width: Annotated[float, Range(0.001, 64)] = 1.0
    depth: Annotated[int, Range(10, 202)] = 28
    unpadded: tuple[Small, ...] = ()
    pool_after: tuple[Small, ...] = (1, 3)
    pool_size: Small = 2
    reduce_to: Side | None = None
    least_side: Side | None = None
    batch_norm: bool = True
    dropout: Share = 0.0
    global_pool: Literal["mean", "max"] = "mean"
    group_pool: Literal["max", "mean", "both"] = "both"
    widen_to: Channels | None = None
    hidden: Channels = 128
    mask: bool = False
    antialias: bool = False
    between_angles: bool = True
    standardise: Literal["dataset", "image", "both"] = "dataset"
    start: Literal["he", "authors"] = "he"


@dataclass(frozen=True)
class TrainConfig:
    epochs: Count | None = None
    auto_steps: Count = 2000
    auto_epochs: Count = 150
    auto_least: Annotated[int, Range(0, 10**9)] = 0
    max_steps: Count | None = None
    pool_steps: Count = 2400
    pool_rounds: Small = 8
    to_label: Annotated[int, Range(0, 500)] = 50
    batch_size: Annotated[int, Range(1, 2**20)] = 128
    optimizer: Literal["adam", "adamw", "sgd", "muon", "group-muon"] = "adamw"
    lr: Rate = 6e-3
    momentum: Share = 0.9
    weight_decay: Annotated[float, Range(0, 10)] = 0.02
    schedule: Literal["constant", "linear", "step"] = "linear"
    warmup: Share = 0.1
    step_epochs: Count = 45
    step_factor: Annotated[float, Range(0, 1)] = 0.2
    label_smoothing: Share = 0.0
    balance: Literal["auto", "always", "never"] = "auto"
    direction_loss: Literal["mse", "distance"] = "distance"
    average: Share = 0.0
    seed: Seed = 0
    init: str | None = None
    device: str = "auto"
    threads: Annotated[int, Range(1, limits.MAX_THREADS)] | None = None
    precision: Literal["auto", "float32", "mixed"] = "auto"
    checkpoint_minutes: Annotated[float, Range(0, 10**6)] = 5.0
    log_every: Count = 10
    validate_every: Count | None = 1
    keep: Literal["best", "auto", "latest"] = "best"
    test: bool = True


@dataclass(frozen=True)
class PaperConfig:
    """The cell of the paper's Table 2 that a preset stands for, and the figure that the paper prints there."""

    cell: str | None = None
    figure: float | None = None


@dataclass(frozen=True)
class Config:
    preset: str | None = None
    description: str = ""
    task: str = next(iter(TASKS))
    data: DataConfig = field(default_factory=DataConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    paper: PaperConfig = field(default_factory=PaperConfig)

    @property
    def listing(self) -> Listing:
        return listing_of(self.task, lambda key: attrgetter(key)(self))

    @property
    def headline(self) -> Headline:
        return self.listing.headline

    @property
    def metric(self) -> str:
        """The JSON key of this task's score."""
        return self.headline.metric
