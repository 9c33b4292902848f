"""The flags of `train` and `sweep` that each stand for one setting."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from filtra_cli.cli import options


class _Flag(NamedTuple):
    key: str
    annotation: Any


def _number(help_text: str) -> Any:
    return Annotated[int | None, typer.Option(metavar="N", help=help_text)]


def _path(metavar: str, help_text: str, *spellings: str) -> Any:
    return Annotated[Path | None, typer.Option(*spellings, metavar=metavar, help=help_text)]


# By the name of the parameter, in the order of --help.
_FLAGS = {
    "data": _Flag("data.path", options.Data),
    "task": _Flag("task", options.Task),
    "init": _Flag("train.init", _path("RUN", "Fine-tune this run's network.")),
    "labels": _Flag("data.labels", options.LabelTable),
    "labelled_area": _Flag("data.labelled_area", options.LabelledArea),
    "partial": _Flag(
        "data.partial", Annotated[bool | None, typer.Option("--partial", help="Only some of the objects are drawn.")]
    ),
    "unlabelled": _Flag(
        "data.unlabelled", _path("PATH", "Also learn from these images.", "--unlabelled", "--unlabeled")
    ),
    "more_labels": _Flag("data.more_labels", _path("FILE", "A to-label.csv that you filled in.")),
    "target": _Flag("data.target", options.Target),
    "angle_column": _Flag("data.angle_column", options.AngleColumn),
    "period": _Flag("data.period", options.Period),
    "split_column": _Flag("data.split_column", options.SplitColumn),
    "group_column": _Flag("data.group_column", options.GroupColumn),
    "ignore": _Flag("data.ignore", options.Ignore),
    "bands": _Flag("data.bands", options.Bands),
    "plane": _Flag("data.plane", options.Plane),
    "level": _Flag("data.level", options.Level),
    "epochs": _Flag("train.epochs", _number("Passes over the training images.")),
    "max_steps": _Flag("train.max_steps", _number("Stop after N steps at most.")),
    "batch_size": _Flag("train.batch_size", options.BatchSize),
    "limit": _Flag("data.limit", options.Limit),
    "seed": _Flag("train.seed", _number("Seeds the weights and the batches.")),
    "device": _Flag("train.device", options.Device),
    "threads": _Flag("train.threads", options.Threads),
}


def with_setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give these flags to a command whose parameters end in `as_json, **flags`. typer reads the signature."""
    signature = inspect.signature(command)
    *own_flags, json_flag, _ = signature.parameters.values()
    setting_flags = [
        json_flag.replace(name=name, annotation=flag.annotation, default=None) for name, flag in _FLAGS.items()
    ]
    command.__signature__ = signature.replace(parameters=[*own_flags, *setting_flags, json_flag])  # type: ignore[attr-defined]
    return command


def by_setting(flags: Mapping[str, object]) -> dict[str, object]:
    """A command's `**flags` under their dotted keys. A flag that was not given is `None`."""
    return {_FLAGS[name].key: value for name, value in flags.items()}
