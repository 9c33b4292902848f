"""filtra visualize-filters"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve

_NETWORK = "a run or preset"
# What the command can draw, and the flags that apply to each.
_FLAGS_OF = {
    "Figure 1": {"--figure", "--patch"},
    "Figure 2": {"--figure", "--group"},
    "Figure 3": {"--figure", "--group", "--irrep", "--patch"},
    "a network's filters": {_NETWORK, "--layer", "--channel"},
    "an animation": {_NETWORK, "--animate", "--layer"},
    "a network's block": {_NETWORK, "--block", "--layer", "--in-field", "--out-field"},
    "a block without a run or preset": {"--block", "--group"},
}


def _check_flags(flags: dict[str, object]) -> None:
    """Refuse a flag that does not apply to what the others ask for. A flag that was not given is `None`."""
    if flags["--figure"] is not None:
        subject = f"Figure {flags['--figure']}"
    elif flags["--animate"] is not None:
        subject = "an animation"
    elif flags["--block"] is not None:
        subject = "a network's block" if flags[_NETWORK] else "a block without a run or preset"
    else:
        subject = "a network's filters" if flags[_NETWORK] else "Figure 3"
    for flag, value in flags.items():
        if value is not None and flag not in _FLAGS_OF[subject]:
            raise InputError(f"In visualize-filters, {flag} does not apply to {subject}.")


def _draw_block(
    source: Path | Config | None, layer_name: str | None, group: str, in_field: int, out_field: int, out: Path
) -> None:
    from filtra_cli.symmetry.groups import Group
    from filtra_cli.tools.figures import block
    from filtra_cli.tools.inference.loading import trained_or_seeded_network

    if source is None:
        name = "the paper's kernel, with random base filters"
        layer = block.example_layer(Group.parse(group))
    else:
        name, layer = block.steerable_layer(trained_or_seeded_network(source), layer_name)
    block.draw_block(name, layer, in_field, out_field, out)


def visualize(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf; with --animate, a .gif.")],
    run: options.OptionalRun = None,
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    layer: Annotated[str | None, typer.Option(metavar="NAME", help="A convolution's name or number.")] = None,
    channel: Annotated[int | None, typer.Option(metavar="N", help="The input channel to show; 0 by default.")] = None,
    block: Annotated[bool, typer.Option("--block", help="Draw all filters from one field to another.")] = False,
    in_field: Annotated[int | None, typer.Option(metavar="N", help="The block's input field; 0 by default.")] = None,
    out_field: Annotated[int | None, typer.Option(metavar="N", help="Its output field; 0 by default.")] = None,
    animate: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Rotate this image in a GIF.")] = None,
    figure: Annotated[int | None, typer.Option(metavar="N", min=1, max=3, help="That figure of the paper.")] = None,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="The group of Figure 2 or 3, or a block.")] = None,
    irrep: Annotated[str | None, typer.Option(metavar="J,K", help="Figure 3's irrep; 1,1 by default.")] = None,
    patch: Annotated[Path | None, typer.Option(metavar="IMAGE", help="The image in Figure 1 or 3.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Draw a network's filters, or a figure of the paper; by default its Figure 3."""
    untrained_config = options.untrained(run, preset, config, assignments)
    source = run or untrained_config
    flags: dict[str, object] = {
        _NETWORK: source,
        "--layer": layer,
        "--channel": channel,
        "--block": block or None,
        "--in-field": in_field,
        "--out-field": out_field,
        "--animate": animate,
        "--figure": figure,
        "--group": group,
        "--irrep": irrep,
        "--patch": patch,
    }
    _check_flags(flags)
    out = files.prepare_output(out, (".gif",) if animate else options.PLOT_SUFFIXES)
    if out.resolve() in [path.resolve() for path in (patch, animate) if path]:
        raise InputError(f"{out} is the image to be read. Choose another --out.")
    files.require_replaceable(out, overwrite)
    files.require_writable_folder(out.parent)

    from filtra_cli.tools.figures import animation, learned, paper
    from filtra_cli.tools.inference.loading import trained_or_seeded_network

    with files.writing_output(out, overwrite) as staged:
        if block:
            _draw_block(source, layer, group or "c8", in_field or 0, out_field or 0, staged)
        elif animate is not None:
            network = trained_or_seeded_network(source or resolve("quickstart"))
            animation.draw_animation(network, layer or "1", animate, staged)
        elif source is not None:
            learned.draw_filters(trained_or_seeded_network(source), layer or "1", channel or 0, staged)
        else:
            paper.draw_figure(figure or 3, staged, group, irrep, patch)

    if as_json:
        output.show_json({"out": str(out)})
    else:
        output.say(f"Wrote {out}")
