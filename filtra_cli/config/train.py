"""The `train` section of a config: the length of a run, its optimiser, and where it runs."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Interval
from pydantic import AfterValidator

from filtra_cli import limits
from filtra_cli.config.annotations import Count, Fraction, Seed, SmallCount, Trait

DEVICE_NAMES = ["auto", "cpu", "mps", "cuda"]


def _device_name(text: str) -> str:
    name = text.strip().lower()
    if name not in DEVICE_NAMES and not re.fullmatch(r"cuda:[0-9]{1,3}", name):
        raise ValueError("auto, cpu, cuda, cuda:N or mps")
    return name


Optimizer = Literal["adam", "adamw", "sgd", "muon", "group-muon"]
LearningRate = Annotated[float, Interval(ge=1e-12, le=1e38)]  # the upper end still fits in float32
ThreadCount = Annotated[int, Interval(ge=1, le=limits.MAX_THREADS)]


@dataclass(frozen=True)
class TrainConfig:
    epochs: Annotated[Count | None, Trait.RESUMABLE] = None
    """`auto` goes by the next three, with at least 8 epochs, or 300 steps for a U-Net."""
    auto_steps: Count = 2000
    """The steps to aim for."""
    auto_epochs: Count = 150
    """The most epochs to spend on them."""
    auto_least: Annotated[int, Interval(ge=0, le=10**9)] = 0
    """Except for a U-Net, the fewest steps. Setting either key above drops a preset's value."""
    max_steps: Annotated[Count | None, Trait.RESUMABLE] = None
    """End the run and its schedule here at the latest."""
    pool_steps: Count = 2000
    """The steps on [unlabelled images](few-labels.md#unlabelled-images), unless `epochs` is set."""
    pool_rounds: SmallCount = 12
    """The rounds of pseudo-labelling."""
    pool_optimizer: Optimizer | None = None
    """For those steps. Setting `optimizer` drops a preset's value."""
    to_label: Annotated[int, Interval(ge=0, le=500)] = 50
    """The images that `to-label.csv` lists."""
    batch_size: Annotated[int, Interval(ge=1, le=2**20)] = 128
    """Over all ranks. An epoch's last partial batch is skipped."""
    optimizer: Optimizer = "adamw"
    """See [Muon](method.md#muon-for-steerable-filters)."""
    lr: Annotated[LearningRate, Trait.RESUMABLE] = 6e-3
    """The learning rate."""
    momentum: Annotated[Fraction, Trait.RESUMABLE, Trait.OFF_IS_ZERO] = 0.9
    """The optimiser's momentum."""
    weight_decay: Annotated[float, Interval(ge=0, le=10), Trait.RESUMABLE, Trait.OFF_IS_ZERO] = 0.02
    """`adam` and `sgd` add it to the gradient. The others decouple it, and spare biases."""
    clip_norm: Annotated[Annotated[float, Interval(ge=1e-12, le=1e38)] | None, Trait.RESUMABLE] = None
    """Scale each step's gradient down to at most this norm."""
    schedule: Annotated[Literal["constant", "linear", "step"], Trait.RESUMABLE] = "linear"
    """Of the learning rate."""
    warmup: Annotated[Fraction, Trait.RESUMABLE, Trait.OFF_IS_ZERO] = 0.1
    """`linear`: the fraction of the run in which it rises, before falling to zero."""
    step_epochs: Annotated[Count, Trait.RESUMABLE] = 45
    """`step`: the epochs between its drops."""
    step_factor: Annotated[float, Interval(ge=0, le=1), Trait.RESUMABLE] = 0.2
    """`step`: the factor of each drop."""
    label_smoothing: Annotated[Fraction, Trait.OFF_IS_ZERO] = 0.0
    """The fraction of each label given to all classes."""
    balance: Literal["auto", "always", "never"] = "auto"
    """Sample [classes](own-data.md#scores) equally. `auto` does so if one of your own is rare."""
    direction_loss: Literal["mse", "distance", "laplace"] = "distance"
    """The squared distance, the distance, or [a likelihood](method.md#the-laplace-loss-for-direction)."""
    average: Annotated[Fraction, Trait.OFF_IS_ZERO] = 0.0
    """The decay of an exponential moving average of the weights, which is scored and kept."""
    seed: Annotated[Seed, Trait.INCIDENTAL] = 0
    """Seeds the weights and the batches."""
    init: Annotated[str | None, Trait.PATH] = None
    """The run to fine-tune."""
    drop_classes: Annotated[bool, Trait.RESUMABLE] = False
    """Allow data with only some of that run's classes. The others are forgotten."""
    device: Annotated[str, AfterValidator(_device_name), Trait.RESUMABLE, Trait.INCIDENTAL] = "auto"
    """`cpu`, `cuda`, `cuda:N` or `mps`. `auto` prefers CUDA. Only the CPU has been run."""
    threads: Annotated[ThreadCount | None, Trait.RESUMABLE, Trait.INCIDENTAL] = None
    """CPU [threads](runs.md#threads). One per core if unset."""
    precision: Annotated[Literal["auto", "float32", "mixed"], Trait.RESUMABLE] = "auto"
    """See [GPUs](runs.md#precision)."""
    compile: Annotated[bool, Trait.RESUMABLE, Trait.INCIDENTAL] = False
    """Use `torch.compile`."""
    checkpoint_minutes: Annotated[float, Interval(ge=0, le=10**6), Trait.RESUMABLE, Trait.INCIDENTAL] = 5.0
    """The time between checkpoints, besides those after validations and epochs."""
    log_every: Annotated[Count, Trait.RESUMABLE, Trait.INCIDENTAL] = 10
    """The steps between log rows."""
    validate_every: Annotated[Count | None, Trait.RESUMABLE] = 1
    """The epochs between validations, or `auto` for eight in a run."""
    keep: Literal["best", "auto", "latest"] = "best"
    """The checkpoint to keep. `auto` is the latest with under 100 validation images, or 30 with masks or numbers."""
    test: Annotated[bool, Trait.RESUMABLE] = True
    """Switch off while tuning, to leave the test split unseen."""
