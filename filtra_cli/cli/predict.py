"""filtra predict"""

from pathlib import Path
from typing import Annotated

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError


def predict(
    run: options.Run,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Image files, folders or .npz files.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where a segmenter writes its masks.")] = None,
    overlays: Annotated[bool, typer.Option("--overlays", help="Also draw each mask over its picture.")] = False,
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    threads: options.Threads = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: options.Json = False,
) -> None:
    """Give the class, direction, number or mask of pictures."""
    if as_csv and as_json:
        raise InputError("Choose one of --csv and --json.")
    changes = options.overrides(None, {"train.device": device, "train.batch_size": batch_size})
    from filtra_cli.inference import loading, predicting
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tasks import task_of
    from filtra_cli.tasks.outputs import Wishes

    use_threads(threads)
    network = loading.trained_network(run, changes)
    task, results = task_of(network), predicting.predict(network, paths, Wishes(out, overlays))
    header = list(results[0])
    if as_json:
        output.show_json(results)
    elif as_csv:
        output.show_csv(header, (list(result.values()) for result in results))
    else:
        rows = (
            [cell if isinstance(cell, str) else format(cell, task.shown) for cell in row.values()] for row in results
        )
        output.show_table(header, rows, left=sum(isinstance(cell, str) for cell in results[0].values()))
