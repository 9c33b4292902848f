"""Flags that several commands share."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings
from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_INPUT_SIDE, MAX_THREADS
from filtra_cli.runs.resolve import override_settings, parse_assignments, resolve
from filtra_cli.tasks.registry import TASKS

PLOT_SUFFIXES = (".png", ".svg", ".pdf")

_RUN_HELP = "A run folder or a checkpoint file."
Run = Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP, show_default=False)]
OptionalRun = Annotated[Path | None, typer.Argument(metavar="[RUN]", help=_RUN_HELP, show_default=False)]
Preset = Annotated[str | None, typer.Option("--preset", metavar="NAME", help="A preset; see `filtra presets`.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A YAML config.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, such as train.lr=1e-3.")
]
Data = Annotated[
    Path | None, typer.Option("--data", metavar="PATH", help="A folder, a scene, a manifest or an .npz file.")
]
LabelTable = Annotated[Path | None, typer.Option("--labels", metavar="FILE", help="A table of labels, or polygons.")]
LabelledArea = Annotated[
    Path | None, typer.Option("--labelled-area", metavar="FILE", help="GeoJSON of the part that has polygons.")
]
Target = Annotated[str | None, typer.Option("--target", metavar="COLUMN", help="The table's column of labels.")]
AngleColumn = Annotated[str | None, typer.Option("--angle-column", metavar="COLUMN", help="Its column of angles.")]
Period = Annotated[int | None, typer.Option("--period", metavar="DEG", help="180 if the angles are axes; else 360.")]
SplitColumn = Annotated[str | None, typer.Option("--split-column", metavar="COLUMN", help="Its column of splits.")]
AnyRange = Annotated[bool, typer.Option("--any-range", help="Answer also for values far outside the training images'.")]
Scale = Annotated[
    float | None,
    typer.Option(metavar="F", help="Things look F times as large as in training. By default, pixel sizes decide."),
]
GroupColumn = Annotated[
    str | None, typer.Option("--group-column", metavar="COLUMN", help="Its column of groups, each kept in one split.")
]
Bands = Annotated[str | None, typer.Option("--bands", metavar="N,N", help="The bands to use, from 1, such as 4,3,2.")]
Plane = Annotated[str | None, typer.Option("--plane", metavar="N", help="Of a stack: N, middle, max, mean or all.")]
Level = Annotated[int | None, typer.Option("--level", metavar="N", help="Of a pyramid; 0 is the finest.")]
Ignore = Annotated[str | None, typer.Option("--ignore", metavar="VALUE", help="A mask value or number to leave out.")]
Task = Annotated[str | None, typer.Option("--task", metavar="NAME", help=f"One of {', '.join(TASKS)}.")]
MinProbability = Annotated[
    float | None, typer.Option("--min-probability", metavar="P", help="Drop objects with a lower probability.")
]
Limit = Annotated[int | None, typer.Option("--limit", metavar="N", help="Keep N images of each split.")]
BatchSize = Annotated[int | None, typer.Option("--batch-size", metavar="N", help="Images per batch.")]
Device = Annotated[str | None, typer.Option("--device", metavar="D", help="auto, cpu, cuda or cuda:N.")]
Threads = Annotated[
    int | None,
    typer.Option("--threads", metavar="N", min=1, max=MAX_THREADS, help="CPU threads; by default one per core."),
]
Size = Annotated[str | None, typer.Option("--size", metavar="H[xW]", help="The input size, if not the network's own.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a file that filtra did not write, or that was edited since.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]


def overrides(assignments: list[str] | None, flags: Mapping[str, object]) -> Settings:
    """The settings from `--set` and from `flags`, which maps a dotted key to its flag's value, or `None` if not given.

    The two may not contradict each other.
    """
    from_set = override_settings(parse_assignments(assignments or []))
    from_flags = override_settings({key: value for key, value in flags.items() if value is not None})
    for key in from_set.keys() & from_flags.keys():
        if from_set[key] != from_flags[key]:
            raise InputError(f"{key} is {from_set[key]} by --set but {from_flags[key]} by its own flag. Keep one.")
    return from_set | from_flags


def untrained(run: Path | None, preset: str | None, file: Path | None, assignments: list[str] | None) -> Config | None:
    """For a command that takes a run, a config or neither: the config, or `None` if it was given none."""
    has_config = preset is not None or file is not None
    if run is not None and (has_config or assignments):
        raise InputError("Give either a run, or --preset or --config with any --set; not both.")
    if has_config:
        return resolve(preset, file, overrides(assignments, {}))
    if assignments:
        raise InputError("--set needs --preset or --config.")
    return None


def parse_size(text: str | None) -> tuple[int, int] | None:
    """The height and width in a `--size` of `H` or `HxW`."""
    if text is None:
        return None
    match = re.fullmatch(r"(?P<height>[0-9]{1,9})(?:[x×](?P<width>[0-9]{1,9}))?", text.strip().lower())
    if match is not None:
        height = int(match["height"])
        width = int(match["width"] or height)
        if 1 <= height <= MAX_INPUT_SIDE and 1 <= width <= MAX_INPUT_SIDE:
            return height, width
    raise InputError(f"--size takes H or HxW, such as 28 or 30x45, each from 1 to {MAX_INPUT_SIDE}; not '{text}'.")
