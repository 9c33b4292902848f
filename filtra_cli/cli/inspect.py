"""filtra inspect"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.training import launch

_MOST_ROWS = 50


def _between(*ends: float | None) -> str:
    return "none" if None in ends else " to ".join(dict.fromkeys(f"{end:g}" for end in ends))


def _show(facts: dict[str, Any]) -> None:
    sizes = f"{_between(*facts['height'])} high and {_between(*facts['width'])} wide"
    output.say(
        f"{facts['samples']:,} {'areas' if 'areas' in facts else 'images'}, {sizes}, for the task {facts['task']}.",
        "bold",
    )
    output.say(f"The network trains on {facts['channels']} channel(s) at {facts['size']}x{facts['size']}.")
    if facts["splits"]:
        output.say(", ".join(f"{count:,} {split}" for split, count in facts["splits"].items()) + ".")
    if "target" in facts:
        output.say(f"The labels run from {_between(*facts['target'])}.")
    if classes := [(name, f"{count:,}") for name, count in facts["classes"].items()]:
        output.show_table(["class", facts["counted"].replace("pictures", "images")], classes[:_MOST_ROWS])
    ends = zip(facts["minimum"], facts["maximum"], facts["scaling"]["low"], facts["scaling"]["high"], strict=True)
    rows = [(number, _between(*row[:2]), _between(*row[2:])) for number, row in enumerate(ends, 1)]
    output.show_table(["channel", "values", "span scaled to 0..1"], rows[:_MOST_ROWS])
    if max(len(rows), len(classes)) > _MOST_ROWS:
        output.say(f"Tables are cut at {_MOST_ROWS} rows; --json has all.")


def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A folder, image or .npz file.", show_default=False)],
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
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
    as_json: options.Json = False,
) -> None:
    """Show what training would see in your data."""
    flags = options.data_flags(
        path=path, labels=labels, bands=bands, plane=plane, level=level, ignore=ignore, period=period
    )
    flags |= options.data_flags(
        labelled_area=labelled_area,
        target=target,
        angle_column=angle_column,
        split_column=split_column,
        group_column=group_column,
    )
    resolved = launch.new_config(preset, config, options.overrides(assignments, {"task": task, **flags}))
    out = out and files.prepare_output(out, (".png", ".svg", ".pdf"))
    from filtra_cli.tasks.build import labels_of
    from filtra_cli.tools import inspection

    kind = labels_of(resolved)
    found = inspection.inspect(kind)
    counted = kind.counted.replace("images", "pictures")  # the JSON keeps its released word
    facts = {"task": resolved.task, "counted": counted, **found.facts}
    if out is not None:
        if out.exists() and any(out.samefile(name) for name in found.source.files()):
            raise InputError(f"{out} is one of the images. Choose another --out.")
        found.kind.draw(found.source, found.spec, out)
        facts["out"] = str(out)
    (output.show_json if as_json else _show)(facts)
    warn(*facts["notices"])
    if facts["refusal"]:
        output.note(f"Training would stop: {facts['refusal']}", "yellow")
    if out is not None:
        output.note(f"Wrote {out}")
