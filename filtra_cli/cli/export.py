"""filtra export"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder

FORMATS = ("onnx", "pt2", "safetensors")


def export(
    run: options.Run,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.", show_default=False)],
    kind: Annotated[
        str | None, typer.Option("--format", metavar="|".join(FORMATS), help="By default, the ending of --out.")
    ] = None,
    size: options.Size = None,
    as_json: options.Json = False,
) -> None:
    """Write a run as plain convolutions that work without this package."""
    kind, shape = (kind or out.suffix[1:]).lower(), options.parse_size(size)
    if kind not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{kind}'.")
    folder = RunFolder.of(run)
    own = (run.expanduser(), folder.best, folder.last, folder.config_file, folder.result)
    if out.expanduser().resolve() in [path.resolve() for path in own]:
        raise InputError(f"{out} is part of the run. Choose another --out.")
    from filtra_cli.export import exporter
    from filtra_cli.runs.checkpoints import read_checkpoint

    network = read_checkpoint(run).network()
    out = files.prepare_output(out)
    error = exporter.export(network, kind, out, shape)
    if as_json:
        output.show_json({"out": str(out), "format": kind, "bytes": out.stat().st_size, "error": error})
    else:
        output.say(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB). Reloaded, it matches the network to {error:.0e}.")
