"""filtra visualize-filters"""

import re
from pathlib import Path
from typing import Annotated

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve


def _refuse(flags: dict[str, object], when: str) -> None:
    if given := [flag for flag, value in flags.items() if value is not None]:
        raise InputError(f"{given[0]} does not apply {when}.")


def _figure_3(group: str, irrep: str | None, patch: Path | None, out: Path) -> None:
    from filtra_cli.symmetry.groups import Group
    from filtra_cli.symmetry.representations import Irrep
    from filtra_cli.tools.figures import construction

    parsed = Group.parse(group)
    j, k = int(parsed.mirrors), min(1, parsed.rotations // 2)
    if irrep is not None:
        match = re.fullmatch(r"\(?(?:([0-9]{1,3}) *, *)?([0-9]{1,3})\)?", irrep.strip())
        if match is None:
            raise InputError(f"--irrep takes J,K or just K, such as 1,1; not '{irrep}'.")
        j, k = int(match[1] or 0), int(match[2])
    base = construction.sailing_boat() if patch is None else construction.read_patch(patch)
    construction.draw_construction(Irrep(parsed, j, k), base, out)


def visualize(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf; with --animate, a .gif.")],
    run: options.OptionalRun = None,
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    layer: Annotated[str | None, typer.Option(metavar="NAME", help="A convolution's name or number.")] = None,
    channel: Annotated[int | None, typer.Option(metavar="N", help="The input channel to show; 0 by default.")] = None,
    animate: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Turn this image in a GIF.")] = None,
    group: Annotated[str | None, typer.Option(metavar="NAME", help="Figure 3's group; d8 by default.")] = None,
    irrep: Annotated[str | None, typer.Option(metavar="J,K", help="Figure 3's irrep; 1,1 by default.")] = None,
    patch: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Figure 3's base filter.")] = None,
    as_json: options.Json = False,
) -> None:
    """Draw a network's filters; with no network, the paper's Figure 3."""
    untrained = options.untrained(run, preset, config, assignments)
    out = files.prepare_output(out, (".gif",) if animate else (".png", ".svg", ".pdf"))
    if out.resolve() in [path.resolve() for path in (patch, animate) if path]:
        raise InputError(f"{out} is the image to be read. Choose another --out.")
    if run is None and untrained is None and animate is None:
        _refuse({"--layer": layer, "--channel": channel}, "without a run or preset")
        _figure_3(group or "d8", irrep, patch, out)
    else:
        _refuse({"--group": group, "--irrep": irrep, "--patch": patch}, "to a network, only to Figure 3")
        from filtra_cli.runs.checkpoints import read_checkpoint
        from filtra_cli.tasks.build import seeded_network
        from filtra_cli.tools.figures import animation, learned

        network = read_checkpoint(run).network() if run else seeded_network(untrained or resolve("quickstart"))
        if animate is None:
            learned.draw_filters(network, layer or "1", channel or 0, out)
        else:
            _refuse({"--channel": channel}, "to --animate")
            animation.draw_animation(network, layer or "1", animate, out)
    if as_json:
        output.show_json({"out": str(out)})
    else:
        output.say(f"Wrote {out}")
