"""filtra train"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from filtra_cli.cli import options, output
from filtra_cli.cli.setting_flags import by_setting, with_setting_flags
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder
from filtra_cli.training import launch

# The heading of each section of --help but the first, by the flag that starts it.
_HELP_SECTIONS = {
    "jobs": "Where the runs go",
    "data": "Data and task",
    "labels": "Labels",
    "bands": "Reading images",
    "epochs": "Training",
    "device": "Machine and output",
}


class Grouped(TyperCommand):
    """A command whose --help lists its flags under the headings of `_HELP_SECTIONS`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        records = sections.setdefault("What to train", [])
        for flag in self.get_params(ctx):
            if flag.name in _HELP_SECTIONS:
                records = sections.setdefault(_HELP_SECTIONS[flag.name], [])
            record = flag.get_help_record(ctx)
            if record is not None:
                records.append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _show_next_steps(result: dict[str, Any]) -> None:
    run = launch.run_arguments(RunFolder(Path(result["run"])))
    command = output.command_name()
    output.note(
        f"Trained for {result['minutes']:.1f} minutes. Try next:\n"
        f"  {command} check-equivariance {run}\n"
        f"  {command} eval {run} --by-angle\n"
        f"  {command} visualize-filters {run} --out filters.png\n"
        f"  {command} export {run} --format onnx --out model.onnx\n"
        f"  {command} train --preset images --data YOUR_FOLDER"
    )


@with_setting_flags
def train(
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder; by default under runs/.")] = None,
    resume: Annotated[Path | None, typer.Option(metavar="RUN", help="Continue an interrupted run.")] = None,
    complete: Annotated[
        bool, typer.Option("--continue", help="Start, resume or print the run in --out, whichever is left to do.")
    ] = False,
    as_json: options.Json = False,
    **flags: object,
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
    overrides = options.overrides(assignments, by_setting(flags))
    if resume is not None:
        if preset is not None or config is not None or out is not None or complete:
            raise InputError(
                "--resume keeps the run's own config and folder; drop --preset, --config, --out and --continue."
            )
        result = launch.resume(resume, overrides, output.show_facts)
    elif preset is None and config is None and flags["data"] is None:
        raise InputError("Say what to train: try --preset quickstart, or --preset images --data PATH.")
    elif complete:
        if out is None:
            raise InputError("--continue needs the run folder, in --out.")
        result = launch.complete(launch.new_config(preset, config, overrides), out, output.show_facts)
    else:
        result = launch.start(launch.new_config(preset, config, overrides), out, output.show_facts)

    if as_json:
        output.show_json(result)
    elif result["samples"]:
        output.show_score(result)
    launch.require_success(result)
    if not as_json:
        _show_next_steps(result)
