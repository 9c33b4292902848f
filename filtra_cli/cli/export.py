"""filtra export"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder

FORMATS = ("onnx", "pt2", "safetensors")
ENGINES = ("dense", "spectral")


def export(
    run: options.Run,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.", show_default=False)],
    kind: Annotated[
        str | None, typer.Option("--format", metavar="|".join(FORMATS), help="By default, the ending of --out.")
    ] = None,
    size: options.Size = None,
    engine: Annotated[
        str, typer.Option(metavar="|".join(ENGINES), help="spectral is faster on batches, but makes a larger file.")
    ] = ENGINES[0],
    as_json: options.Json = False,
) -> None:
    """Write a run as plain operations that work without this package."""
    kind, shape = (kind or out.suffix[1:]).lower(), options.parse_size(size)
    if kind not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{kind}'.")
    if engine not in ENGINES:
        raise InputError(f"--engine is one of {', '.join(ENGINES)}, not '{engine}'.")
    if engine == "spectral" and kind == "safetensors":
        raise InputError("--engine spectral is for onnx and pt2. A safetensors export holds plain filters.")
    folder = RunFolder.of(run)
    own = (run.expanduser(), folder.best, folder.last, folder.config_file, folder.result)
    if out.expanduser().resolve() in [path.resolve() for path in own]:
        raise InputError(f"{out} is part of the run. Choose another --out.")
    from filtra_cli.runs.checkpoints import read_checkpoint
    from filtra_cli.tools.export import exporter

    network = read_checkpoint(run).network()
    out = files.prepare_output(out)
    error = exporter.export(network, kind, out, shape, engine)
    if as_json:
        facts = {"format": kind, "engine": engine, "bytes": out.stat().st_size, "error": error}
        output.show_json({"out": str(out), **facts})
    else:
        output.say(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB). Reloaded, it matches the network to {error:.0e}.")
