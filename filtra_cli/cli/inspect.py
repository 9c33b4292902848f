"""filtra inspect"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.messages import warn
from filtra_cli.training import launch


def _range_text(low: float | None, high: float | None) -> str:
    """Such as `0 to 255`, or one number if both ends read alike."""
    if low is None or high is None:
        return "none"
    if f"{low:g}" == f"{high:g}":
        return f"{low:g}"
    return f"{low:g} to {high:g}"


def _channel_rows(facts: dict[str, Any]) -> list[tuple[int, str, str]]:
    """Each channel's number, the range of its values, and the range that is scaled to 0..1."""
    values = map(_range_text, facts["minimum"], facts["maximum"])
    scaled = map(_range_text, facts["scaling"]["low"], facts["scaling"]["high"])
    return [(number, *ranges) for number, ranges in enumerate(zip(values, scaled, strict=True), 1)]


def _show(facts: dict[str, Any]) -> None:
    noun = "areas" if "areas" in facts else "images"
    sizes = f"{_range_text(*facts['height'])} high and {_range_text(*facts['width'])} wide"
    output.say(f"{facts['samples']:,} {noun}, {sizes}, for the task {facts['task']}.", "bold")
    output.say(f"The network trains on {facts['channels']} channel(s) at {facts['size']}x{facts['size']}.")
    if facts["splits"]:
        output.say(", ".join(f"{count:,} {split}" for split, count in facts["splits"].items()) + ".")
    if "target" in facts:
        output.say(f"The labels run from {_range_text(*facts['target'])}.")

    class_rows = [(name, f"{count:,}") for name, count in facts["classes"].items()]
    if class_rows:
        counted = facts["counted"].replace("pictures", "images")
        output.show_table(["class", counted], class_rows[: output.MAX_TABLE_ROWS])
    channel_rows = _channel_rows(facts)
    output.show_table(["channel", "values", "span scaled to 0..1"], channel_rows[: output.MAX_TABLE_ROWS])
    if max(len(channel_rows), len(class_rows)) > output.MAX_TABLE_ROWS:
        output.say(f"Tables are cut at {output.MAX_TABLE_ROWS} rows; --json has all.")


def inspect(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A folder, image, manifest or .npz file.", show_default=False)
    ],
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
    partial: Annotated[bool | None, typer.Option("--partial", help="Only some of the objects are drawn.")] = None,
    target: options.Target = None,
    angle_column: options.AngleColumn = None,
    period: options.Period = None,
    split_column: options.SplitColumn = None,
    group_column: options.GroupColumn = None,
    bands: options.Bands = None,
    plane: options.Plane = None,
    level: options.Level = None,
    ignore: options.Ignore = None,
    task: options.Task = None,
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a contact sheet: .png, .svg or .pdf.")] = None,
    manifest: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a CSV of the samples, which --data takes back.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Show what training would see in your data."""
    flags = {
        "task": task,
        "data.path": path,
        "data.labels": labels,
        "data.labelled_area": labelled_area,
        "data.partial": partial,
        "data.target": target,
        "data.angle_column": angle_column,
        "data.period": period,
        "data.split_column": split_column,
        "data.group_column": group_column,
        "data.ignore": ignore,
        "data.bands": bands,
        "data.plane": plane,
        "data.level": level,
    }
    resolved = launch.new_config(preset, config, options.overrides(assignments, flags))
    if out is not None:
        out = files.prepare_output(out, options.PLOT_SUFFIXES)
    if manifest is not None:
        manifest = files.prepare_output(manifest, (".csv",))

    from filtra_cli.tools import inspection

    facts = inspection.inspect(resolved, out, manifest, overwrite)
    if as_json:
        output.show_json(facts)
    else:
        _show(facts)
    warn(*facts["notices"])
    if facts["refusal"]:
        output.note(f"Training would stop: {facts['refusal']}", "yellow")
    for written in filter(None, (manifest, out)):
        output.note(f"Wrote {written}")
