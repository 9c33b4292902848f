"""What `filtra eval` does: score a network on its test images, and draw the plots that go with the score."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filtra_cli import files
from filtra_cli.data.cache.loaded import Split
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.scoring import final_score, score
from filtra_cli.tools.inference.loading import test_images


@dataclass(frozen=True)
class EvalOptions:
    """What to do besides scoring.

    Attributes:
        other_data: Whether the network's config names other data than it was trained on.
        angles: Also score at this many evenly spaced rotations.
        confusion: Also count and draw the confusion matrix.
        plot_folder: Where plots go; by default the run folder.
    """

    other_data: bool = False
    angles: int | None = None
    confusion: bool = False
    plot_folder: Path | None = None


def evaluate(run: Path, network: Network, options: EvalOptions) -> dict[str, Any]:
    """The test metrics of a run's network, as `filtra eval --json` prints them."""
    task = task_of(network)
    task_name = network.config.task
    metric = task.primary_metric.metric
    if options.confusion and not task.has_confusion_matrix:
        raise InputError(f"A {task_name} run does not choose one of several classes, so has no confusion matrix.")

    split, left_out, _ = test_images(run, network, elsewhere=options.other_data)
    result: dict[str, Any] = {"run": str(run), "task": task_name, "samples": len(split), "left_out": left_out}
    if len(split) == 0:
        warn("No image is left that the network has not learned from, so the score is null.")
        return result | {metric: None, "loss": None, "intervals": {}}

    test_score = final_score(network, split)
    result |= {**test_score.metrics, "loss": test_score.loss, "intervals": test_score.intervals}
    has_score = test_score.metrics[metric] is not None
    if not has_score:
        warn("The test images hold nothing to find, so the score is null.")

    folder = options.plot_folder or RunFolder.of(run).path
    plots = _draw_task_plot(network, split, test_score, folder)
    if options.angles and has_score:
        plots.append(files.prepare_output(folder / "by-angle.png"))
        result["by_angle"] = _score_by_angle(network, split, options.angles, plots[-1])
    if options.confusion:
        plots.append(files.prepare_output(folder / "confusion.png"))
        result["classes"] = network.spec.classes
        result["confusion"] = _confusion_matrix(network, test_score, plots[-1])
    if plots:
        result["plots"] = [str(path) for path in plots]
    return result


def _draw_task_plot(network: Network, split: Split, test_score: Score, folder: Path) -> list[Path]:
    """Draw the task's own plot, if it has one, and return the paths written."""
    task = task_of(network)
    if not task.plot_file:
        return []
    try:
        path = files.prepare_output(folder / task.plot_file)
        task.draw(network, split, test_score, path)
    except files.WriteError as error:  # a read-only run still has its score
        warn(f"{error} Name another folder with --plots.")
        return []
    return [path]


def _score_by_angle(network: Network, split: Split, angle_count: int, plot: Path) -> list[dict[str, float]]:
    """The primary metric with all images rotated by each angle in turn. Also draws it."""
    from filtra_cli.plots.scores import draw_by_angle

    primary = task_of(network).primary_metric
    scores = {}
    for step in range(angle_count):
        degrees = 360 * step / angle_count
        scores[degrees] = score(network, split, degrees).metrics[primary.metric]
    draw_by_angle(scores, primary.heading, primary.unit, plot)
    return [{"angle_deg": degrees, primary.metric: value} for degrees, value in scores.items()]


def _confusion_matrix(network: Network, test_score: Score, plot: Path) -> list[list[int]]:
    """Counts, with a row for each true class and a column for each predicted one. Also draws them."""
    from filtra_cli.plots.scores import draw_confusion

    task = task_of(network)
    matrix = task.confusion(test_score.records).tolist()
    draw_confusion(matrix, network.spec.classes, task.labels_type.counted, plot)
    return matrix
