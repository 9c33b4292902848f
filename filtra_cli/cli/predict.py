"""filtra predict"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError

_RUN_HELP = "A run folder, a checkpoint file or an ONNX export."


def _flatten(row: dict[str, Any], column_per_class: bool) -> dict[str, Any]:
    """An image's result with one value for each column of a table.

    A list of labels becomes one cell. A dict by class becomes a column for each class, or else is left out.
    """
    cells: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, dict):
            if column_per_class:
                cells |= {f"{key}.{name}": item for name, item in value.items()}
        elif isinstance(value, list):
            if "count" not in row:  # a list of objects is in objects.csv instead
                cells[key] = "; ".join(value)
        else:
            cells[key] = value
    return cells


def _show(results: list[dict[str, Any]], number_format: str, as_csv: bool, column_per_class: bool) -> None:
    rows = [_flatten(result, column_per_class) for result in results]
    answered = [row for row in rows if not row["problem"]] or rows
    header = list(dict.fromkeys(key for row in answered for key in row if key != "problem"))
    if as_csv:
        header.append("problem")
    else:  # the problems are on standard error, and without --out there are no masks
        header = [key for key in header if any(row.get(key) is not None for row in rows)]
    table = [[row.get(key, "") for key in header] for row in rows]
    if as_csv:
        output.show_csv(header, table)
        return

    def formatted(cell: object) -> object:
        if cell is None:
            return "null"
        return format(cell, number_format) if isinstance(cell, float) else cell

    text_columns = sum(isinstance(cell, str) for cell in table[0])
    output.show_table(header, [list(map(formatted, cells)) for cells in table], left=text_columns)


def predict(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP, show_default=False)],
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Image files, folders or .npz files.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where masks go. Objects are counted without it too.")
    ] = None,
    overlays: Annotated[bool, typer.Option("--overlays", help="Also draw each mask over its image.")] = False,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Also give every class's probability; for masks, as a TIFF.")
    ] = False,
    polygons: Annotated[bool, typer.Option("--polygons", help="Also write the outlines as GeoJSON.")] = False,
    boxes: Annotated[bool, typer.Option("--boxes", help="Also write objects' rotated boxes as YOLO's text.")] = False,
    rois: Annotated[bool, typer.Option("--rois", help="Also write objects' outlines as ImageJ's ROIs.")] = False,
    overwrite: options.Overwrite = False,
    scale: options.Scale = None,
    any_range: options.AnyRange = False,
    bands: options.Bands = None,
    plane: options.Plane = None,
    level: options.Level = None,
    min_probability: options.MinProbability = None,
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    threads: options.Threads = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: options.Json = False,
) -> None:
    """Give the class, direction, number, mask or objects of images."""
    if as_csv and as_json:
        raise InputError("Choose one of --csv and --json.")
    flags = {
        "data.bands": bands,
        "data.plane": plane,
        "data.level": level,
        "data.min_probability": min_probability,
        "train.device": device,
        "train.batch_size": batch_size,
    }
    overrides = options.overrides(None, flags)

    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tasks.build import task_of
    from filtra_cli.tasks.outputs import PredictOptions
    from filtra_cli.tools.inference import loading, predicting

    use_threads(threads)
    network = loading.trained_network(run, overrides)
    inputs = predicting.open_inputs(network, paths, overrides)
    predict_options = PredictOptions(
        out, overlays, probabilities, polygons, boxes, rois, overwrite=overwrite, any_range=any_range, scale=scale
    )
    results = predicting.predict(network, inputs, predict_options)
    if as_json:
        output.show_json(results)
    elif results:
        _show(results, task_of(network).number_format, as_csv, column_per_class=as_csv or probabilities)
    inputs.require_all_read()
