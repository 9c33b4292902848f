"""filtra predict"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError


def _flat(row: dict[str, Any], wide: bool) -> dict[str, Any]:
    """A list of names becomes one cell. If there is room, a number for each name becomes a column for each."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{name}": item for name, item in value.items() if wide}
        elif not isinstance(value, list):
            flat[key] = value
        elif "count" not in row:  # what is counted has a table of its own
            flat[key] = "; ".join(value)
    return flat


def _show(rows: list[dict[str, Any]], form: str, as_csv: bool) -> None:
    header = list(dict.fromkeys(key for row in rows for key in row))
    table = [[row.get(key, "") for key in header] for row in rows]
    if as_csv:
        output.show_csv(header, table)
    else:
        shown = ([format(cell, form) if isinstance(cell, float) else cell for cell in cells] for cells in table)
        output.show_table(header, shown, left=sum(isinstance(cell, str) for cell in table[0]))


def predict(
    run: options.Run,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Image files, folders or .npz files.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where masks and label images go.")] = None,
    overlays: Annotated[bool, typer.Option("--overlays", help="Also draw each mask over its image.")] = False,
    probabilities: Annotated[bool, typer.Option("--probabilities", help="Also write them as a float TIFF.")] = False,
    polygons: Annotated[bool, typer.Option("--polygons", help="Also write the outlines as GeoJSON.")] = False,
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
    changes = options.overrides(
        None,
        {"train.device": device, "train.batch_size": batch_size, "data.min_probability": min_probability}
        | options.data_flags(bands=bands, plane=plane, level=level),
    )
    from filtra_cli.data.discovery.inputs import Inputs
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tasks.build import task_of
    from filtra_cli.tasks.outputs import PredictOptions
    from filtra_cli.tools.inference import loading, predicting

    use_threads(threads)
    network = loading.trained_network(run, changes)
    predicting.require_choices(network, changes)
    task, inputs = task_of(network), Inputs(paths, network.config.data, network.spec)
    results = predicting.predict(network, inputs, PredictOptions(out, overlays, probabilities, polygons))
    if as_json:
        output.show_json(results)
    elif results:
        _show([_flat(row, wide=as_csv) for row in results], task.shown, as_csv)
    inputs.require_all_read()
