"""filtra visualize-filters"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve


def _refuse_flags(flags: dict[str, object], when: str) -> None:
    """Stop if any of these flags was given. `when` ends the sentence "FLAG does not apply ..."."""
    for flag, value in flags.items():
        if value is not None:
            raise InputError(f"{flag} does not apply {when}.")


def _draw_figure_3(group_name: str, irrep: str | None, patch: Path | None, out: Path) -> None:
    from filtra_cli.symmetry.groups import Group
    from filtra_cli.tools.figures import construction

    representation = construction.parse_irrep(Group.parse(group_name), irrep)
    base_filter = construction.sailing_boat() if patch is None else construction.read_patch(patch)
    construction.draw_construction(representation, base_filter, out)


def visualize(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf; with --animate, a .gif.")],
    run: options.OptionalRun = None,
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    layer: Annotated[str | None, typer.Option(metavar="NAME", help="A convolution's name or number.")] = None,
    channel: Annotated[int | None, typer.Option(metavar="N", help="The input channel to show; 0 by default.")] = None,
    animate: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Rotate this image in a GIF.")] = None,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Figure 3's group; d8 by default.")] = None,
    irrep: Annotated[str | None, typer.Option(metavar="J,K", help="Figure 3's irrep; 1,1 by default.")] = None,
    patch: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Figure 3's base filter.")] = None,
    as_json: options.Json = False,
) -> None:
    """Draw a network's filters; with no network, the paper's Figure 3."""
    untrained_config = options.untrained(run, preset, config, assignments)
    source = run or untrained_config
    out = files.prepare_output(out, (".gif",) if animate else options.PLOT_SUFFIXES)
    if out.resolve() in [path.resolve() for path in (patch, animate) if path]:
        raise InputError(f"{out} is the image to be read. Choose another --out.")
    if source is None and animate is None:
        _refuse_flags({"--layer": layer, "--channel": channel}, "without a run or preset")
        _draw_figure_3(group or "d8", irrep, patch, out)
    else:
        _refuse_flags({"--group": group, "--irrep": irrep, "--patch": patch}, "to a network, only to Figure 3")
        from filtra_cli.tools.figures import animation, learned
        from filtra_cli.tools.inference.loading import trained_or_seeded_network

        network = trained_or_seeded_network(source or resolve("quickstart"))
        if animate is None:
            learned.draw_filters(network, layer or "1", channel or 0, out)
        else:
            _refuse_flags({"--channel": channel}, "to --animate")
            animation.draw_animation(network, layer or "1", animate, out)
    if as_json:
        output.show_json({"out": str(out)})
    else:
        output.say(f"Wrote {out}")
