"""filtra export"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.info import PrimaryMetric
from filtra_cli.tasks.registry import primary_metric_of

FORMATS = ("onnx", "pt2", "safetensors")
ENGINES = ("dense", "spectral")
PRECISIONS = ("float32", "float16", "int8")


def _check_choices(file_format: str, engine: str) -> None:
    if file_format not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{file_format}'.")
    if engine not in ENGINES:
        raise InputError(f"--engine is one of {', '.join(ENGINES)}, not '{engine}'.")
    if engine == "spectral" and file_format == "safetensors":
        raise InputError("--engine spectral is for onnx and pt2. A safetensors export holds plain filters.")


def _check_precision(precision: str, file_format: str, size: str | None, data_flags: list[Path | None]) -> None:
    if precision not in PRECISIONS:
        raise InputError(f"--precision is one of {', '.join(PRECISIONS)}, not '{precision}'.")
    if precision == "float32":
        if any(data_flags):
            raise InputError("--data, --labels and --labelled-area are for --precision float16 or int8.")
    elif file_format != "onnx":
        raise InputError(f"--precision {precision} is for onnx, not {file_format}.")
    elif size:
        raise InputError("--precision is judged on the validation images at the run's own size. Drop --size.")


def _format_of(out: Path | None, bundle: Path | None, file_format: str | None, size: str | None) -> str:
    if (out is None) == (bundle is None):
        raise InputError("Say where to write, with either --out FILE or --bundle DIR.")
    if out is not None:
        return (file_format or out.suffix.removeprefix(".")).lower()
    if size or (file_format or "onnx").lower() != "onnx":
        raise InputError("A bundle holds ONNX, at the run's own size. Drop --format and --size.")
    return "onnx"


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


def _show_precisions(result: dict[str, Any], primary: PrimaryMetric) -> None:
    rows = []
    for precision, measured in result["precisions"].items():
        error = measured["quarter_turn_error"]
        rows.append(
            [
                precision,
                primary.number(measured[f"val_{primary.metric}"]),
                f"{measured['bytes'] / 1e6:.2f}",
                f"{1e3 * measured['seconds_per_image']:.3g}",
                "" if error is None else f"{error:.0e}",
            ]
        )
    header = ["precision", primary.heading, "MB", "ms an image", "quarter-turn error"]
    output.show_table(header, rows, f"On {result['val_samples']:,} validation images, in ONNX Runtime on this CPU")


def _show(result: dict[str, Any], primary: PrimaryMetric) -> None:
    wrote = f"Wrote {result['out']} ({result['bytes'] / 1e6:.1f} MB)."
    if "precisions" in result:
        _show_precisions(result, primary)
        output.say(wrote)
    else:
        output.say(f"{wrote} Reloaded, it matches the network to {result['error']:.0e}.")
    if "bundle" in result:
        output.say("In its folder: `pip install -r requirements.txt`, and then `python predict.py FILE...`")


def export(
    run: options.Run,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The file to write.")] = None,
    bundle: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write ONNX with a script that predicts without torch.")
    ] = None,
    file_format: Annotated[
        str | None, typer.Option("--format", metavar="|".join(FORMATS), help="By default, the ending of --out.")
    ] = None,
    size: options.Size = None,
    engine: Annotated[
        str, typer.Option(metavar="|".join(ENGINES), help="spectral is faster on batches, but makes a larger file.")
    ] = ENGINES[0],
    precision: Annotated[
        str, typer.Option(metavar="|".join(PRECISIONS), help="For ONNX. Fewer bits are scored beside float32.")
    ] = PRECISIONS[0],
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="For --precision: where the run's data is now.")
    ] = None,
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Write a run as plain operations that work without this package."""
    file_format = _format_of(out, bundle, file_format, size)
    input_size = options.parse_size(size)
    _check_choices(file_format, engine)
    _check_precision(precision, file_format, size, [data, labels, labelled_area])
    if out is not None:
        _require_not_in_run(out, run)
    _require_finished(run)
    overrides = options.overrides(None, {"data.path": data, "data.labels": labels, "data.labelled_area": labelled_area})

    from filtra_cli.runs.checkpoints import read_checkpoint
    from filtra_cli.tools.export.command import ExportOptions, export_bundle, export_file

    checkpoint = read_checkpoint(run)
    export_options = ExportOptions(file_format, input_size, engine, precision, overrides, overwrite)
    if out is not None:
        result = export_file(checkpoint, out, export_options)
    else:
        assert bundle is not None
        result = export_bundle(checkpoint, bundle, export_options)
    if as_json:
        output.show_json(result)
    else:
        _show(result, primary_metric_of(checkpoint.config))
