"""Every setting, with its type, range, default and meaning. The table in docs/config.md is made from these."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

from filtra_cli import limits

CONFIG_FORMAT = 3


class Range(NamedTuple):
    low: float
    high: float


Count = Annotated[int, Range(1, 10**9)]
Seed = Annotated[int, Range(0, 2**32 - 1)]
Optimizer = Literal["adam", "adamw", "sgd", "muon", "group-muon"]
Share = Annotated[float, Range(0, 0.9999)]
Rate = Annotated[float, Range(1e-12, 1e38)]
Side = Annotated[int, Range(1, limits.MAX_INPUT_SIDE)]
Channels = Annotated[int, Range(1, limits.MAX_LAYER_CHANNELS)]
Band = Annotated[int, Range(1, limits.MAX_IMAGE_CHANNELS)]
Small = Annotated[int, Range(1, 64)]


@dataclass(frozen=True)
class DataConfig:
    name: Literal["images", "mnist", "kmnist", "fmnist", "emnist", "cifar10", "fmnist-sample", "rotmnist"] = "images"
    """Your own images, or a [public data set](public-data.md)."""
    path: str | None = None
    """Where the data is."""
    labels: str | None = None
    """A [table of labels](own-data.md#labels-from-a-table), [polygons](scenes.md#polygons), or one image's mask."""
    unlabelled: str | None = None
    """[Images without labels](unlabelled.md) to learn from too."""
    more_labels: str | None = None
    """Labels for some of those: a `to-label.csv` that you filled in."""
    target: str | None = None
    """The table's column of labels."""
    angle_column: str | None = None
    """The table's column of [measured angles](angles.md)."""
    period: Annotated[int, Range(180, 360)] = 360
    """360 if the angles are headings, or 180 if they are axes."""
    angle_zero: Literal["up", "right"] = "up"
    """Where the table's angles start."""
    angle_clockwise: bool = False
    """Whether they run clockwise on the screen."""
    angle_unit: Literal["degrees", "radians"] = "degrees"
    """Their unit."""
    separator: str | None = None
    """The mark between [several labels](several-labels.md) in a cell, or `space` or `none`. Inferred if unset."""
    split_column: str | None = None
    """The table's column that says train, val or test."""
    group_column: str | None = None
    """The table's column of patients or scenes, each of which stays within one split."""
    encoding: str | None = None
    """The table's code page, if it is not UTF-8 or UTF-16."""
    bands: tuple[Band, ...] = ()
    """The [bands](files.md#bands-and-stacks) to use, counted from 1. All if unset."""
    plane: str | None = None
    """What to take of a stack: a number from 1, `middle`, `max`, `mean` or `all`."""
    level: Annotated[int, Range(0, 30)] = 0
    """The [level of a pyramid](scenes.md#large-images); 0 is the finest."""
    centre_crop: Side | None = None
    """Keep that many pixels of each image's [middle](files.md#formats)."""
    dataset: str | None = None
    """The array to read in an HDF5 file or a Zarr group. Inferred if unset."""
    mask_names: str | None = None
    """A part of the masks' paths, to [choose among several kinds](segmentation.md#folders-and-names)."""
    mask_orientation: Literal["auto", "upright", "stored"] = "auto"
    """How a mask lies on a photograph that EXIF rotates."""
    background: str | None = None
    """The mask value or colour of the background, or `none`. Inferred if unset."""
    masks: Literal["auto", "classes", "instances"] = "auto"
    """Whether a mask's values are classes or single objects."""
    ignore: str | None = None
    """The [mask values](segmentation.md#what-masks-may-hold), or a table's numbers, to ignore."""
    labelled_area: str | None = None
    """For [polygons](scenes.md#polygons): a file with the part of the scene that was labelled."""
    line_width: Annotated[float, Range(0.1, 10_000)] | None = None
    """The width in pixels of the lines and points among polygons."""
    area_size: Annotated[int, Range(0, limits.MAX_INPUT_SIDE)] | None = None
    """The side of the [areas](scenes.md#areas) that a scene is cut into, or 0 for none. Inferred if unset."""
    object_size: Annotated[float, Range(1, 2000)] | None = None
    """The usual [width of an object](objects.md#object-size), in pixels. Inferred if unset."""
    min_probability: Share = 0.75
    """Objects that are less sure are dropped."""
    limit: Count | None = None
    """Keep this many images of each split."""
    size: Side | None = None
    """The side of the square input, or of a U-Net's crops at its working resolution. Inferred if unset."""
    max_size: Side = 64
    """The largest side to infer."""
    channels: Band | None = None
    """The input's channels. Inferred if unset."""
    val_fraction: Annotated[float, Range(0.001, 0.5)] | None = 0.1
    """The share that validates, if the data has no such split.
    `auto` takes [less of a small set](own-data.md#folders)."""
    test_fraction: Annotated[float, Range(0.001, 0.5)] | None = 0.2
    """The same for the test split."""
    split_seed: Seed = 0
    """Seeds the split. Runs that differ in `train.seed` share one."""
    turn_test: bool = False
    """Rotate validation and test images by fixed uniform angles, and flip half of them if training flips."""


@dataclass(frozen=True)
class AugmentConfig:
    rotate: bool = True
    """Rotate training images by a uniform angle."""
    unturned: Share = 0.0
    """Except for `direction`, the share of images that are not rotated, and so stay as sharp as test images."""
    quarter_turns: bool = False
    """Give those a random quarter turn, which a network with ordinary convolutions needs."""
    mirror: bool = False
    """Flip half of the images."""
    shift: Annotated[float, Range(0, 0.5)] = 0.0
    """The largest shift, as a share of the side."""
    subpixel: bool = False
    """Shift unrotated images by parts of a pixel too, which blurs them as a rotation would."""
    scale: Annotated[float, Range(0, 0.5)] = 0.0
    """The largest zoom, as a share of the side."""
    contrast: Annotated[float, Range(0, 0.9)] = 0.0
    """The largest change of contrast, as a share."""
    focus: Share = 0.0
    """U-Net: the share of crops that are placed on an object or a class, and not just anywhere."""
    fill: Literal["zeros", "reflection"] = "zeros"
    """What fills the corners."""
    resampling: Literal["bilinear", "bicubic"] = "bilinear"
    """`bicubic` keeps rotated training images sharper."""
    sharp: Share = 0.0
    """The share of training images that are moved with hardly any blur, so that a network also learns to do without
    [its traces](paper.md#what-a-direction-score-means). Not for a U-Net."""


@dataclass(frozen=True)
class ModelConfig:
    backbone: Literal["convnet", "wide_resnet", "unet"] = "convnet"
    """The kind of network."""
    pretrained: str | None = None
    """A [timm model](pretrained.md) to use in place of the backbone, or as a U-Net's encoder."""
    weights: str | None = None
    """A file with that model's weights, in place of the download."""
    pretrained_stride: Small = 16
    """Except in a U-Net, the stride of that model's last stage to use."""
    pretrained_norm: bool = True
    """Keep a transformer's final norm."""
    group: str = "c8"
    """The symmetry: `cN` for N rotations, or `dN` for flips too."""
    conv: Literal["filtra", "r2conv", "vanilla"] = "filtra"
    """FILTRA's convolution, e2cnn's, or the ordinary one."""
    basis: Literal["paper", "complete"] = "complete"
    """See [the method](method.md#bases)."""
    interpolation: Literal["bilinear", "nearest", "bicubic", "gaussian", "bandlimited"] = "bilinear"
    """How [rotated copies](method.md#transformed-copies) of a filter are made."""
    bandwidth: Annotated[float, Range(0, 4)] | None = None
    """The highest frequency for each pixel of radius, of R2Conv or of `bandlimited` copies.
    Unset: each one's own rule."""
    engine: Literal["auto", "dense", "spectral"] = "auto"
    """[How a convolution is computed](speed.md#choosing-an-engine). It changes only rounding."""
    kernel_size: Annotated[int, Range(1, limits.MAX_KERNEL_SIZE)] = 5
    """The side of a filter."""
    channels: tuple[Channels, ...] = (64, 96, 128, 192, 256)
    """The channels of each layer or stage, rounded to whole fields."""
    scalars: tuple[Annotated[int, Range(0, limits.MAX_LAYER_CHANNELS)], ...] = ()
    """U-Net: trivial fields to add to each of the first levels."""
    width: Annotated[float, Range(0.001, 64)] = 1.0
    """A factor on the channels."""
    depth: Annotated[int, Range(10, 202)] = 28
    """WideResNet: its layers, 6n + 4."""
    unpadded: tuple[Small, ...] = ()
    """Convnet: the layers with one pixel less padding than would keep the size."""
    pool_after: tuple[Small, ...] = (1, 3)
    """Convnet: the layers that a max-pool of stride 2 follows."""
    pool_size: Small = 2
    """That pool's window."""
    reduce_to: Side | None = None
    """Convnet: start with layers of stride 2 until the side is at most this."""
    least_side: Side | None = None
    """Convnet: leave out the first pools until the last map has at least this side."""
    batch_norm: bool = True
    """For a convnet or a U-Net. A WideResNet always has it."""
    dropout: Share = 0.0
    """Within each residual block, after a convnet's last layer, or at a U-Net's lowest level."""
    global_pool: Literal["mean", "max"] = "mean"
    """The pool over space."""
    group_pool: Literal["max", "mean", "both"] = "both"
    """The pool over each field."""
    widen_to: Channels | None = None
    """For classes and numbers, unless pretrained: the channels of a 1×1 layer between those two pools."""
    hidden: Channels = 128
    """The width of the head."""
    mask: bool = False
    """Zero the input outside its inscribed disk."""
    antialias: bool = False
    """Hold the symmetry at the [angles between the quarter turns](any-angle.md) too."""
    between_angles: bool = True
    """With `antialias`, also at the angles between the group's own."""
    standardise: Literal["dataset", "image", "both"] = "dataset"
    """Normalise by the training set's mean and spread, by each image's own, or by both side by side."""
    start: Literal["he", "authors"] = "he"
    """He's weights on standardised pixels; or, as the paper's code does, torch's weights on pixels from 0 to 1."""


@dataclass(frozen=True)
class TrainConfig:
    epochs: Count | None = None
    """Passes over the training images.
    `auto` goes by the next three, with at least 8 epochs, or 300 steps for a U-Net."""
    auto_steps: Count = 2000
    """The number of steps to aim for."""
    auto_epochs: Count = 150
    """The most epochs to spend on them."""
    auto_least: Annotated[int, Range(0, 10**9)] = 0
    """Except for a U-Net, the fewest steps. Setting one of the two above drops a preset's value."""
    max_steps: Count | None = None
    """End the run, and its schedule, here if the epochs last longer."""
    pool_steps: Count = 2000
    """The steps to learn from [unlabelled images](unlabelled.md), unless `epochs` is set."""
    pool_rounds: Small = 12
    """How often their labels are guessed again."""
    pool_optimizer: Optimizer | None = None
    """Another optimiser for those steps. Setting `optimizer` drops a preset's value."""
    to_label: Annotated[int, Range(0, 500)] = 50
    """How many of them `to-label.csv` lists."""
    batch_size: Annotated[int, Range(1, 2**20)] = 128
    """Over all ranks. Images left over in an epoch are skipped, different ones each time."""
    optimizer: Optimizer = "adamw"
    """The method page explains [`group-muon`](method.md#muon-for-steerable-filters)."""
    lr: Rate = 6e-3
    """The learning rate."""
    momentum: Share = 0.9
    """The optimiser's momentum."""
    weight_decay: Annotated[float, Range(0, 10)] = 0.02
    """`adam` and `sgd` add it to the gradient. The others decouple it, and spare biases."""
    schedule: Literal["constant", "linear", "step"] = "linear"
    """How the learning rate changes."""
    warmup: Share = 0.1
    """`linear`: the share of the run in which the learning rate rises, before it falls to zero."""
    step_epochs: Count = 45
    """`step`: the epochs between two drops of the learning rate."""
    step_factor: Annotated[float, Range(0, 1)] = 0.2
    """`step`: the factor of each drop."""
    label_smoothing: Share = 0.0
    """The share of each label that is spread over all classes."""
    balance: Literal["auto", "always", "never"] = "auto"
    """Draw [classes](own-data.md#honest-scores) equally often. `auto` does so if one of your own is rare."""
    direction_loss: Literal["mse", "distance", "laplace"] = "distance"
    """The distance between the two vectors, its square, or [a likelihood](method.md#the-laplace-loss-for-direction)."""
    average: Share = 0.0
    """The decay of a moving average of the weights, which is then what is scored and kept."""
    seed: Seed = 0
    """Seeds the weights and the batches."""
    init: str | None = None
    """The run to fine-tune."""
    device: str = "auto"
    """`auto` is CUDA where there is one. Also `cpu`, `cuda`, `cuda:N` or `mps`. Only the CPU has been run."""
    threads: Annotated[int, Range(1, limits.MAX_THREADS)] | None = None
    """CPU [threads](speed.md#threads). One for each core if unset."""
    precision: Literal["auto", "float32", "mixed"] = "auto"
    """See [GPUs](gpus.md#precision)."""
    compile: bool = False
    """Compile the training step with `torch.compile`."""
    checkpoint_minutes: Annotated[float, Range(0, 10**6)] = 5.0
    """The time between checkpoints, besides those after validations and epochs."""
    log_every: Count = 10
    """The steps between rows of the log."""
    validate_every: Count | None = 1
    """The epochs between validations, or `auto` for eight in a run."""
    keep: Literal["best", "auto", "latest"] = "best"
    """The checkpoint to keep. `auto` is the latest with under 100 validation images, or 30 with masks or numbers."""
    test: bool = True
    """Turn this off while you tune, to leave the test split unseen."""


@dataclass(frozen=True)
class PaperConfig:
    cell: str | None = None
    """The cell of the paper's Table 2 that a preset stands for."""
    figure: float | None = None
    """The figure that the paper gives for it."""


@dataclass(frozen=True)
class Config:
    preset: str | None = None
    """The nearest preset that the config extends."""
    description: str = ""
    """A line about it."""
    task: str = "classify"
    """`classify`, `direction`, `multilabel`, `regress`, `segment` or `objects`."""
    data: DataConfig = field(default_factory=DataConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    paper: PaperConfig = field(default_factory=PaperConfig)
