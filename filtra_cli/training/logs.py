"""The metrics CSV, TensorBoard events and the progress bar."""

import csv
import io
import sys
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from tqdm import tqdm

from filtra_cli import files
from filtra_cli.config.schema import Config
from filtra_cli.config.values import settings_of
from filtra_cli.models.filters import filter_images
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.paths import with_short_paths
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.training.events import EventFile
from filtra_cli.training.pace import Pace
from filtra_cli.training.progress import Progress, Row
from filtra_cli.training.samples import draw_predictions, equivariance_errors


class Logs:
    """Opening the logs cuts them back to the rows that `progress`, and so the checkpoint, knows."""

    def __init__(self, folder: RunFolder, config: Config, progress: Progress, total_steps: int) -> None:
        self._total_steps = total_steps
        metric = primary_metric_of(config).metric
        self._tags = {"lr": "train/lr", "loss": "train/loss", "val_loss": "val/loss", f"val_{metric}": f"val/{metric}"}
        self._columns = ["step", "epoch", "seconds", *self._tags]

        self._table = folder.metrics
        header = ",".join(self._columns) + "\n"
        files.write_text(self._table, header + self._csv_lines(progress.history))

        self.events = EventFile(folder.path / "tensorboard", progress.step)
        self.events.write_settings(progress.step, settings_of(with_short_paths(config)))
        self._previous_step = progress.step
        self._previous_seconds = progress.seconds

        self._bar = tqdm(
            desc="training", total=total_steps, initial=progress.step, unit="step", leave=False, disable=None
        )
        self._pace = Pace(config, total_steps, progress.step, progress.seconds, print_lines=bool(self._bar.disable))

    def _csv_lines(self, rows: Iterable[Row]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def advance(self, step: int, seconds: float) -> None:
        """Show that so many steps are finished, after so many seconds."""
        self._bar.update()
        self._pace.update(step, seconds)

    def write_row(self, row: Row) -> None:
        files.append(self._table, self._csv_lines([row]).encode())
        step = int(row["step"])
        scalars = {tag: row.get(column) for column, tag in self._tags.items()}
        seconds = row["seconds"] - self._previous_seconds
        if seconds > 0 and "val_loss" not in row:  # A validation would count as training.
            scalars["speed/steps_per_second"] = (step - self._previous_step) / seconds
        self._previous_step = step
        self._previous_seconds = row["seconds"]
        self.events.write_scalars(step, scalars)
        self._bar.set_postfix(loss=f"{row['loss']:.4f}", refresh=False)

    def write_validation(self, row: Row, network: Network, score_text: str, samples: Tensor) -> None:
        """Log the network's first filters and its equivariance on `samples`, and print a line with its score."""
        step = int(row["step"])
        for name, image in filter_images(network).items():
            self.events.write_image(step, f"filters/{name}", image)
        self.events.write_scalars(step, equivariance_errors(network, samples))
        position = f"epoch {row['epoch']:.4g}, step {step}/{self._total_steps}"
        scores = f"loss {row['loss']:.4f}, validation {score_text}"
        tqdm.write(f"{position}: {scores}, {row['seconds']:.0f} s", file=sys.stderr)

    def write_result(self, result: dict[str, Any], network: Network, samples: Tensor) -> None:
        """Log a finished run's scores, which TensorBoard shows beside its settings, and its answers for `samples`."""
        step = result["steps"]
        numbers = {key: value for key, value in result.items() if isinstance(value, int | float)}
        self.events.write_scalars(step, {f"result/{key}": value for key, value in numbers.items()})
        predictions = draw_predictions(network, samples)
        self.events.write_image(step, "predictions/images", predictions.image)
        if predictions.text:
            self.events.write_text(step, "predictions/answers", predictions.text)

    def close(self) -> None:
        self._bar.close()
