"""What `filtra eval` does: score a network on its test images, and write the plots and rows that go with the score."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, final

from filtra_cli import files
from filtra_cli.data.cache.loaded import Split
from filtra_cli.data.datasets.testing import OtherData
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tasks.scoring import final_score, score
from filtra_cli.tools.inference import rows
from filtra_cli.tools.inference.loading import test_images

# The file of each plot, by the field of `EvalOptions` that asks for it.
_PLOT_FILES = {
    "angles": "by-angle.png",
    "confusion": "confusion.png",
    "calibration": "calibration.png",
    "mistakes": "mistakes.png",
}


@dataclass(frozen=True)
class EvalOptions:
    """What to do besides scoring.

    Attributes:
        other_data: Whether the network's config names other data than it was trained on.
        names_labels: Whether the user has named the labels of that data.
        any_range: Score also images of that data whose values are far outside the training images'.
        scale: How many times as large things look in that data, or `None` to go by the declared pixel sizes.
        angles: Also score at this many evenly spaced rotations.
        confusion: Also count and draw the confusion matrix.
        calibration: Also draw the reliability diagram.
        mistakes: Also draw the worst answers.
        rows: A CSV file for a row on each image.
        plot_folder: Where plots go; by default the run folder.
        overwrite: Replace files that we did not write, or that were changed since.
    """

    other_data: bool = False
    names_labels: bool = False
    any_range: bool = False
    scale: float | None = None
    angles: int | None = None
    confusion: bool = False
    calibration: bool = False
    mistakes: bool = False
    rows: Path | None = None
    plot_folder: Path | None = None
    overwrite: bool = False


@final
class _Plots:
    """The plots of one evaluation. It refuses at once if one that was asked for may not be replaced."""

    def __init__(self, run: Path, options: EvalOptions, task_plot: str | None) -> None:
        self.written: list[str] = []
        self._folder = (options.plot_folder or RunFolder.of(run).path).expanduser()
        self._overwrite = options.overwrite
        asked_for = [name for option, name in _PLOT_FILES.items() if getattr(options, option)]
        if task_plot and options.plot_folder:
            asked_for.append(task_plot)
        for name in asked_for:
            files.require_replaceable(self._folder / name, self._overwrite)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """The temporary path to draw the plot of this name to."""
        path = files.prepare_output(self._folder / name)
        with files.writing_output(path, self._overwrite) as staged:
            yield staged
        self.written.append(str(path))


def _check_options(network: Network, options: EvalOptions) -> None:
    task = task_of(network)
    name = network.config.task
    if options.confusion and not task.has_confusion_matrix:
        raise InputError(f"A {name} run does not choose one of several classes, so has no confusion matrix.")
    if options.calibration and not task.has_calibration:
        raise InputError(f"--calibration is for a run that gives each image one class, and this is a {name} run.")
    if options.rows:
        files.require_replaceable(options.rows.expanduser(), options.overwrite)


def _other_data(network: Network, options: EvalOptions) -> OtherData | None:
    if not options.other_data:
        if options.any_range or options.scale is not None:
            raise InputError("--any-range and --scale are for other images than the run's own. Give those with --data.")
        return None
    matcher = task_of(network).predictor.matcher(PredictOptions(any_range=options.any_range, scale=options.scale))
    return OtherData(matcher, names_labels=options.names_labels)


def evaluate(run: Path, network: Network, options: EvalOptions) -> dict[str, Any]:
    """The test metrics of a run's network, or of an export's, as `filtra eval --json` prints them."""
    task = task_of(network)
    metric = task.primary_metric.metric
    _check_options(network, options)
    plots = _Plots(run, options, task.plot_file)

    split, left_out, _ = test_images(run, network, _other_data(network, options))
    result: dict[str, Any] = {"run": str(run), "task": network.config.task, "samples": len(split), "left_out": left_out}
    if len(split) == 0:
        warn("No image is left that the network has not learned from, so the score is null.")
        return result | {metric: None, "loss": None, "intervals": {}} | _write_rows([], split, options)

    test_score = final_score(network, split)
    result |= {**test_score.metrics, "loss": test_score.loss, "intervals": test_score.intervals}
    has_score = test_score.metrics[metric] is not None
    if not has_score:
        warn("The test images hold nothing to find, so the score is null.")

    _draw_task_plot(network, split, test_score, plots)
    if options.angles and has_score:
        result["by_angle"] = _score_by_angle(network, split, options.angles, plots)
    if options.confusion:
        result["classes"] = network.spec.classes
        result["confusion"] = _confusion_matrix(network, test_score, plots)
    if options.calibration:
        with plots.writing(_PLOT_FILES["calibration"]) as path:
            task.draw_calibration(test_score.records, path)
    if options.rows or options.mistakes:
        image_results = rows.worst_first(network, split)
        result |= _write_rows(image_results, split, options)
        if options.mistakes:
            with plots.writing(_PLOT_FILES["mistakes"]) as path:
                rows.draw_mistakes(network, split, image_results, path)
    if plots.written:
        result["plots"] = plots.written
    return result


def _write_rows(image_results: list[rows.ImageResult], split: Split, options: EvalOptions) -> dict[str, str]:
    """Write the table, if it was asked for, and return its path under its JSON key."""
    if options.rows is None:
        return {}
    path = files.prepare_output(options.rows)
    with files.writing_output(path, options.overwrite) as staged:
        rows.write_rows(image_results, split, staged)
    return {"rows": str(path)}


def _draw_task_plot(network: Network, split: Split, test_score: Score, plots: _Plots) -> None:
    """Draw the task's own plot, if it has one. Nobody asked for it, so the score is given even if it cannot be."""
    task = task_of(network)
    if not task.plot_file:
        return
    try:
        with plots.writing(task.plot_file) as path:
            task.draw(network, split, test_score, path)
    except (files.WriteError, InputError) as error:  # a read-only run, or a file there that is not ours
        warn(f"{error} The plot was not drawn; name another folder with --plots.")


def _score_by_angle(network: Network, split: Split, angle_count: int, plots: _Plots) -> list[dict[str, float]]:
    """The primary metric with all images rotated by each angle in turn. Also draws it."""
    from filtra_cli.plots.scores import draw_by_angle

    primary = task_of(network).primary_metric
    scores = {}
    for step in range(angle_count):
        degrees = 360 * step / angle_count
        scores[degrees] = score(network, split, degrees).metrics[primary.metric]
    with plots.writing(_PLOT_FILES["angles"]) as path:
        draw_by_angle(scores, primary.heading, primary.unit, path)
    return [{"angle_deg": degrees, primary.metric: value} for degrees, value in scores.items()]


def _confusion_matrix(network: Network, test_score: Score, plots: _Plots) -> list[list[int]]:
    """Counts, with a row for each true class and a column for each predicted one. Also draws them."""
    from filtra_cli.plots.scores import draw_confusion

    task = task_of(network)
    matrix = task.confusion(test_score.records).tolist()
    with plots.writing(_PLOT_FILES["confusion"]) as path:
        draw_confusion(matrix, network.spec.classes, task.labels_type.counted, path)
    return matrix
