"""filtra predict"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError


def predict(
    run: options.Run,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Image files, folders or .npz files.")],
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: options.Json = False,
) -> None:
    """Give the class, or the direction, of pictures."""
    if as_csv and as_json:
        raise InputError("Choose one of --csv and --json.")
    changes = options.overrides(None, {"train.device": device, "train.batch_size": batch_size})
    from filtra_cli.inference import loading, predicting
    from filtra_cli.tasks import task_of

    network = loading.trained_network(run, changes)
    results = predicting.predict(network, predicting.list_inputs(paths))
    header = list(results[0])
    if as_json:
        output.show_json(results)
    elif as_csv:
        output.show_csv(header, (list(result.values()) for result in results))
    else:
        digits = task_of(network).decimals
        rows = ([*texts, f"{number:.{digits}f}"] for *texts, number in map(dict.values, results))
        output.show_table(header, rows, left=len(header) - 1)
