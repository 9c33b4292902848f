"""filtra train"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.training import launch

# The heading of each section of --help, by the flag that starts it.
_HELP_SECTIONS = {
    "preset": "What to train",
    "labels": "Labels",
    "bands": "Reading images",
    "epochs": "Training",
    "device": "Machine and output",
}


class Grouped(TyperCommand):
    """A command whose --help lists its flags under the headings of `_HELP_SECTIONS`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for flag in self.get_params(ctx):
            if flag.name in _HELP_SECTIONS:
                records = sections.setdefault(_HELP_SECTIONS[flag.name], [])
            record = flag.get_help_record(ctx)
            if record is not None:
                records.append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _show(result: dict[str, Any]) -> None:
    if result["samples"]:
        output.show_score(result)
    run = shlex.quote(result["run"])
    command = output.command_name()
    output.note(
        f"Trained for {result['minutes']:.1f} minutes. Try next:\n"
        f"  {command} check-equivariance {run}\n"
        f"  {command} eval {run} --by-angle\n"
        f"  {command} visualize-filters {run} --out filters.png\n"
        f"  {command} export {run} --format onnx --out model.onnx\n"
        f"  {command} train --preset images --data YOUR_FOLDER"
    )


def train(
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    data: options.Data = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder; by default under runs/.")] = None,
    task: options.Task = None,
    init: Annotated[Path | None, typer.Option(metavar="RUN", help="Fine-tune this run's network.")] = None,
    resume: Annotated[Path | None, typer.Option(metavar="RUN", help="Continue an interrupted run.")] = None,
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
    unlabelled: Annotated[
        Path | None, typer.Option("--unlabelled", "--unlabeled", metavar="PATH", help="Also learn from these images.")
    ] = None,
    more_labels: Annotated[Path | None, typer.Option(metavar="FILE", help="A to-label.csv that you filled in.")] = None,
    target: options.Target = None,
    angle_column: options.AngleColumn = None,
    period: options.Period = None,
    split_column: options.SplitColumn = None,
    group_column: options.GroupColumn = None,
    ignore: options.Ignore = None,
    bands: options.Bands = None,
    plane: options.Plane = None,
    level: options.Level = None,
    epochs: Annotated[int | None, typer.Option(metavar="N", help="Passes over the training images.")] = None,
    max_steps: Annotated[int | None, typer.Option(metavar="N", help="Stop after N steps at most.")] = None,
    batch_size: options.BatchSize = None,
    limit: options.Limit = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Seeds the weights and the batches.")] = None,
    device: options.Device = None,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Train a network, then test it.

    \b
    Examples:
      filtra train --preset quickstart                 bundled images
      filtra train --data tiles                        a folder for each class
      filtra train --data tiles --unlabelled others    also images without labels
      filtra train --data cells --task objects         images/ and masks/
      filtra train --data scene.tif --labels a.geojson a scene and its polygons
      filtra train --preset kmnist-d8-reg              a cell of the paper's table
      filtra train --resume runs/images                continue after a stop
    """
    if launch.assist():  # a rank other than the first only helps to train, and prints nothing
        return
    flags = {
        "task": task,
        "data.path": data,
        "data.labels": labels,
        "data.labelled_area": labelled_area,
        "data.target": target,
        "data.angle_column": angle_column,
        "data.period": period,
        "data.split_column": split_column,
        "data.group_column": group_column,
        "data.ignore": ignore,
        "data.bands": bands,
        "data.plane": plane,
        "data.level": level,
        "data.unlabelled": unlabelled,
        "data.more_labels": more_labels,
        "data.limit": limit,
        "train.init": init,
        "train.epochs": epochs,
        "train.max_steps": max_steps,
        "train.batch_size": batch_size,
        "train.seed": seed,
        "train.device": device,
        "train.threads": threads,
    }
    overrides = options.overrides(assignments, flags)
    if resume is not None:
        if preset is not None or config is not None or out is not None:
            raise InputError("--resume keeps the run's own config and folder; drop --preset, --config and --out.")
        result = launch.resume(resume, overrides, output.show_facts)
    else:
        if preset is None and config is None and data is None:
            raise InputError("Say what to train: try --preset quickstart, or --preset images --data PATH.")
        result = launch.start(launch.new_config(preset, config, overrides), out, output.show_facts)
    if as_json:
        output.show_json(result)
    else:
        _show(result)
