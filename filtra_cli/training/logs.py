"""The metrics CSV, TensorBoard events and the progress bar."""

import csv
import io
import sys
import time
from collections.abc import Iterable

from tqdm import tqdm

from filtra_cli import files
from filtra_cli.config.schema import Config
from filtra_cli.models.filters import filter_images
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.training.pace import Pace
from filtra_cli.training.progress import Progress, Row


class Logs:
    """Opening the logs cuts them back to the rows that `progress`, and so the checkpoint, knows.

    Events are appended here and not by `SummaryWriter`, whose background thread would meet a full disk
    with a traceback, and then leave the run waiting on it.
    """

    def __init__(self, folder: RunFolder, config: Config, progress: Progress, total_steps: int) -> None:
        self._total_steps = total_steps
        metric = primary_metric_of(config).metric
        self._tags = {"lr": "train/lr", "loss": "train/loss", "val_loss": "val/loss", f"val_{metric}": f"val/{metric}"}
        self._columns = ["step", "epoch", "seconds", *self._tags]

        self._table = folder.metrics
        header = ",".join(self._columns) + "\n"
        files.write_text(self._table, header + self._csv_lines(progress.history))

        self._events = folder.path / "tensorboard" / f"events.out.tfevents.{time.time_ns()}.filtra"
        self._write_event(progress.step, file_version="brain.Event:2")
        # TensorBoard hides what a killed run logged from this step on.
        self._write_event(progress.step + 1, session_log={"status": "START"})

        self._bar = tqdm(
            desc="training", total=total_steps, initial=progress.step, unit="step", leave=False, disable=None
        )
        self._pace = Pace(config, total_steps, progress.step, progress.seconds, print_lines=bool(self._bar.disable))

    def _csv_lines(self, rows: Iterable[Row]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _write_event(self, step: int, **contents: object) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        event = Event(wall_time=time.time(), step=step, **contents)
        record = io.BytesIO()
        RecordWriter(record).write(event.SerializeToString())
        files.append(self._events, record.getvalue())

    def advance(self, step: int, seconds: float) -> None:
        """Show that so many steps are finished, after so many seconds."""
        self._bar.update()
        self._pace.update(step, seconds)

    def write_row(self, row: Row) -> None:
        from torch.utils.tensorboard import summary

        files.append(self._table, self._csv_lines([row]).encode())
        for column, tag in self._tags.items():
            if row.get(column) is not None:
                self._write_event(int(row["step"]), summary=summary.scalar(tag, row[column]))
        self._bar.set_postfix(loss=f"{row['loss']:.4f}", refresh=False)

    def write_validation(self, row: Row, network: Network, score_text: str) -> None:
        """Log the network's first filters, and print a line with its validation score."""
        from torch.utils.tensorboard import summary

        step = int(row["step"])
        for name, image in filter_images(network).items():
            self._write_event(step, summary=summary.image(f"filters/{name}", image, dataformats="HWC"))
        position = f"epoch {row['epoch']:.4g}, step {step}/{self._total_steps}"
        scores = f"loss {row['loss']:.4f}, validation {score_text}"
        tqdm.write(f"{position}: {scores}, {row['seconds']:.0f} s", file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
