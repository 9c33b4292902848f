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


def _check_choices(file_format: str, engine: str) -> None:
    if file_format not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{file_format}'.")
    if engine not in ENGINES:
        raise InputError(f"--engine is one of {', '.join(ENGINES)}, not '{engine}'.")
    if engine == "spectral" and file_format == "safetensors":
        raise InputError("--engine spectral is for onnx and pt2. A safetensors export holds plain filters.")


def _require_not_in_run(out: Path, run: Path) -> None:
    folder = RunFolder.of(run)
    run_files = (run.expanduser(), *folder.checkpoints, folder.config_file, folder.result)
    if out.expanduser().resolve() in [path.resolve() for path in run_files]:
        raise InputError(f"{out} is part of the run. Choose another --out.")


def _require_finished(run: Path) -> None:
    """Refuse the folder of a run that is still going or was stopped. A checkpoint that is named is taken as it is."""
    folder = RunFolder.of(run)
    if not run.expanduser().is_dir() or folder.result.exists():
        return
    for checkpoint in (folder.best, folder.last):
        if checkpoint.exists():
            raise InputError(
                f"The run {run} has not finished: it has no {folder.result.name}. Continue it with "
                f"`filtra train --resume`, or name {checkpoint} to export it as it is."
            )


def export(
    run: options.Run,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.", show_default=False)],
    file_format: Annotated[
        str | None, typer.Option("--format", metavar="|".join(FORMATS), help="By default, the ending of --out.")
    ] = None,
    size: options.Size = None,
    engine: Annotated[
        str, typer.Option(metavar="|".join(ENGINES), help="spectral is faster on batches, but makes a larger file.")
    ] = ENGINES[0],
    as_json: options.Json = False,
) -> None:
    """Write a run as plain operations that work without this package."""
    file_format = (file_format or out.suffix.removeprefix(".")).lower()
    input_size = options.parse_size(size)
    _check_choices(file_format, engine)
    _require_not_in_run(out, run)
    _require_finished(run)
    from filtra_cli.runs.checkpoints import read_checkpoint
    from filtra_cli.runs.provenance import provenance_of
    from filtra_cli.tools.export import exporter

    checkpoint = read_checkpoint(run)
    network = checkpoint.network()
    out = files.prepare_output(out)
    error = exporter.export(network, file_format, out, input_size, engine, provenance_of(checkpoint))
    file_size = out.stat().st_size
    if as_json:
        output.show_json({"out": str(out), "format": file_format, "engine": engine, "bytes": file_size, "error": error})
    else:
        output.say(f"Wrote {out} ({file_size / 1e6:.1f} MB). Reloaded, it matches the network to {error:.0e}.")
