"""filtra eval"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.tasks.info import PrimaryMetric

_RUN_HELP = "A run folder, a checkpoint file or an ONNX export."
_MAX_CONFUSION_CLASSES = 20  # a wider matrix does not fit a terminal; the plot and the JSON have it all


def _show_by_angle(by_angle: list[dict[str, float]], primary: PrimaryMetric) -> None:
    rows = [(f"{row['angle_deg']:g}°", primary.number(row[primary.metric])) for row in by_angle]
    output.show_table(["rotated by", f"{primary.name} {primary.unit}"], rows, left=0)


def _show_by_class(result: dict[str, Any], headings: dict[str, str]) -> None:
    """A row for each class. `headings` names the keys of `result` that have a value for each."""
    columns = {}
    for key, heading in headings.items():
        columns[heading] = {name: "" if value is None else f"{value:.2f}" for name, value in result[key].items()}
    if "recall" in headings:
        intervals = result["intervals"]["recall"]
        columns["95% interval"] = {name: f"{low:.1f} to {high:.1f}" for name, (low, high) in intervals.items()}
    if "samples_by_class" in result:
        columns["images"] = result["samples_by_class"]
    if not columns:
        return
    class_names = list(next(iter(columns.values())))
    if 0 < len(class_names) <= output.MAX_TABLE_ROWS:
        rows = [[name] + [column[name] for column in columns.values()] for name in class_names]
        output.show_table(["class", *columns], rows)


def _show_confusion(matrix: list[list[int]], class_names: list[str]) -> None:
    if len(class_names) <= _MAX_CONFUSION_CLASSES:
        numbers = [str(number) for number in range(len(class_names))]
        rows = [(f"{number} {name}", *matrix[number]) for number, name in enumerate(class_names)]
        output.show_table(["true, by predicted", *numbers], rows)


def _show(result: dict[str, Any], primary: PrimaryMetric, class_headings: dict[str, str]) -> None:
    if "by_angle" in result:
        _show_by_angle(result["by_angle"], primary)
    if result["samples"]:
        _show_by_class(result, class_headings)
    if "confusion" in result:
        _show_confusion(result["confusion"], result["classes"])
    output.show_score(result)
    for path in result.get("plots", ()):
        output.note(f"Wrote {path}")
    if "rows" in result:
        output.note(f"Wrote {result['rows']}")


def evaluate(
    run: Annotated[Path, typer.Argument(metavar="RUN", help=_RUN_HELP, show_default=False)],
    data: options.Data = None,
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="With --data: only some of the objects there are drawn.")
    ] = False,
    group_column: options.GroupColumn = None,
    scale: options.Scale = None,
    any_range: options.AnyRange = False,
    limit: options.Limit = None,
    full: Annotated[bool, typer.Option("--full", help="Test every image, even if the run had a --limit.")] = False,
    by_angle: Annotated[bool, typer.Option("--by-angle", help="Also score at each rotation, and plot it.")] = False,
    angles: Annotated[int, typer.Option(metavar="N", min=1, max=360, help="How many angles --by-angle tries.")] = 24,
    confusion: Annotated[bool, typer.Option("--confusion", help="Also show and plot the confusion matrix.")] = False,
    calibration: Annotated[
        bool, typer.Option("--calibration", help="Also plot how often answers of each probability are right.")
    ] = False,
    mistakes: Annotated[bool, typer.Option("--mistakes", help="Also draw the worst answers.")] = False,
    rows: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a CSV with a row for each image, worst first.")
    ] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Where plots go; by default the run.")] = None,
    min_probability: options.MinProbability = None,
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    threads: options.Threads = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Score a run on its test images."""
    if full and limit is not None:
        raise InputError("Choose one of --full and --limit.")
    flags = {
        "data.path": data,
        "data.labels": labels,
        "data.labelled_area": labelled_area,
        "data.group_column": group_column,
        "data.limit": limit,
        "data.min_probability": min_probability,
        "train.device": device,
        "train.batch_size": batch_size,
    }
    overrides = options.overrides(None, flags)
    if partial or data is not None:  # that the run's own images were partly drawn says nothing of others
        overrides["data.partial"] = partial
    if full:
        overrides["data.limit"] = None

    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tasks.build import task_of
    from filtra_cli.tools.inference import evaluation, loading

    use_threads(threads)
    network = loading.trained_network(run, overrides)
    eval_options = evaluation.EvalOptions(
        other_data=data is not None,
        names_labels=labels is not None,
        any_range=any_range,
        scale=scale,
        angles=angles if by_angle else None,
        confusion=confusion,
        calibration=calibration,
        mistakes=mistakes,
        rows=rows,
        plot_folder=plots,
        overwrite=overwrite,
    )
    result = evaluation.evaluate(run, network, eval_options)
    if as_json:
        output.show_json(result)
    else:
        task = task_of(network)
        _show(result, task.primary_metric, task.by_class)
