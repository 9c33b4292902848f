"""filtra eval"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.info import PrimaryMetric
from filtra_cli.tasks.registry import primary_metric_of

_MOST_COLUMNS, _MOST_ROWS = 20, 50


def _show(result: dict[str, Any], primary_metric: PrimaryMetric, by_class: dict[str, str]) -> None:
    if "by_angle" in result:
        rows = [
            (f"{row['angle_deg']:g}°", primary_metric.number(row[primary_metric.metric])) for row in result["by_angle"]
        ]
        output.show_table(["rotated by", f"{primary_metric.name} {primary_metric.unit}"], rows, left=0)
    columns = {
        heading: {name: "" if value is None else f"{value:.2f}" for name, value in result[key].items()}
        for key, heading in by_class.items()
    }
    if "recall" in by_class:
        ranges = {name: "{:.1f} to {:.1f}".format(*ends) for name, ends in result["intervals"]["recall"].items()}
        columns["95% interval"] = ranges
    if "samples_by_class" in result:
        columns["images"] = result["samples_by_class"]
    if 0 < len(names := list(next(iter(columns.values()), ()))) <= _MOST_ROWS:
        scores = [(name, *(column[name] for column in columns.values())) for name in names]
        output.show_table(["class", *columns], scores)
    if "confusion" in result and len(result["classes"]) <= _MOST_COLUMNS:
        names = result["classes"]
        counts = [(f"{number} {name}", *result["confusion"][number]) for number, name in enumerate(names)]
        output.show_table(["true, by predicted", *map(str, range(len(names)))], counts)
    output.show_score(result)
    for path in result.get("plots", ()):
        output.note(f"Wrote {path}")


def evaluate(
    run: options.Run,
    data: options.Data = None,
    labels: options.LabelTable = None,
    labelled_area: options.LabelledArea = None,
    limit: options.Limit = None,
    full: Annotated[bool, typer.Option("--full", help="Test every image, even if the run had a --limit.")] = False,
    by_angle: Annotated[bool, typer.Option("--by-angle", help="Also score at each rotation, and plot it.")] = False,
    angles: Annotated[int, typer.Option(metavar="N", min=1, max=360, help="How many angles --by-angle tries.")] = 24,
    confusion: Annotated[bool, typer.Option("--confusion", help="Also show and plot the confusion matrix.")] = False,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Where plots go; by default the run.")] = None,
    min_probability: options.MinProbability = None,
    batch_size: options.BatchSize = None,
    device: options.Device = None,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Score a run on its test images."""
    if full and limit is not None:
        raise InputError("Choose one of --full and --limit.")
    flags = {"data.path": data, "data.labels": labels, "data.labelled_area": labelled_area, "data.limit": limit}
    settings = {"train.device": device, "train.batch_size": batch_size, "data.min_probability": min_probability}
    changes = options.overrides(None, {**flags, **settings}) | ({"data.limit": None} if full else {})
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tasks.build import task_of
    from filtra_cli.tasks.scoring import final_score, score
    from filtra_cli.tools.inference import loading

    use_threads(threads)
    network = loading.trained_network(run, changes)
    task, metric, classes = task_of(network), primary_metric_of(network.config).metric, network.spec.classes
    if confusion and not task.confuses:
        raise InputError(
            f"A {network.config.task} run does not choose one of several classes, so has no confusion matrix."
        )
    split, left_out, _ = loading.test_images(run, network, elsewhere=data is not None)
    result: dict[str, Any] = {"run": str(run), "task": network.config.task, "samples": len(split), "left_out": left_out}
    if not len(split):
        warn("No image is left that the network has not learned from, so the score is null.")
        result |= {metric: None, "loss": None, "intervals": {}}
        return (output.show_json if as_json else output.show_score)(result)
    test, folder = final_score(network, split), plots or RunFolder.of(run).path
    result |= {**test.metrics, "loss": test.loss, "intervals": test.intervals}
    if test.metrics[metric] is None:
        warn("The test images hold nothing to find, so the score is null.")
        by_angle = False
    if task.plot_file:
        try:
            task.draw(network, split, test, path := files.prepare_output(folder / task.plot_file))
            result["plots"] = [str(path)]
        except files.WriteError as error:  # a run that may only be read still has its score
            warn(f"{error} Name another folder with --plots.")
    if by_angle or confusion:
        from filtra_cli.plots import scores as drawn

        result.setdefault("plots", [])
        if by_angle:
            path = files.prepare_output(folder / "by-angle.png")
            turns = [360 * n / angles for n in range(angles)]
            values = {turn: score(network, split, turn).metrics[metric] for turn in turns}
            result["by_angle"] = [{"angle_deg": turn, metric: value} for turn, value in values.items()]
            drawn.draw_by_angle(values, task.primary_metric.heading, task.primary_metric.unit, path)
            result["plots"].append(str(path))
        if confusion:
            path = files.prepare_output(folder / "confusion.png")
            result |= {"classes": classes, "confusion": task.confusion(test.records).tolist()}
            drawn.draw_confusion(result["confusion"], classes, task.kind.counted, path)
            result["plots"].append(str(path))
    if as_json:
        output.show_json(result)
    else:
        _show(result, task.primary_metric, task.by_class)
