"""The metrics CSV, TensorBoard events and the progress bar."""

import csv
import io
import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from tqdm import tqdm

from filtra_cli import files
from filtra_cli.config.schema import Config
from filtra_cli.models.filters import filter_images
from filtra_cli.models.network import Network
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.training.pace import Pace

if TYPE_CHECKING:
    from tensorboard.compat.proto.summary_pb2 import Summary

Row = dict[str, float]


class Logs:
    """Opening the logs cuts them back to `history`, the rows that the checkpoint knows.

    Events are appended here and not by `SummaryWriter`, whose background thread would meet a full disk
    with a traceback, and then leave the run waiting on it.
    """

    def __init__(
        self, folder: RunFolder, config: Config, history: list[Row], step: int, seconds: float, total: int
    ) -> None:
        self.total, self.table = total, folder.path / "metrics.csv"
        self.columns = ["step", "epoch", "seconds", "lr", "loss", "val_loss", f"val_{primary_metric_of(config).metric}"]
        files.write_text(self.table, ",".join(self.columns) + "\n" + self._lines(history))
        self.events = folder.path / "tensorboard" / f"events.out.tfevents.{time.time_ns()}.filtra"
        self._event(step, file_version="brain.Event:2")
        self._event(step + 1, session_log={"status": "START"})  # hides what a killed run logged past here
        self.bar = tqdm(desc="training", total=total, initial=step, unit="step", leave=False, disable=None)
        self.pace = Pace(config, total, step, seconds, lines=bool(self.bar.disable))

    def _lines(self, rows: Iterable[Row]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self.columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _event(self, step: int, **contents: object) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        record = io.BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), step=step, **contents).SerializeToString())
        files.append(self.events, record.getvalue())

    def _summary(self, step: int, summary: "Summary") -> None:
        self._event(step, summary=summary)

    def advance(self, step: int, seconds: float) -> None:
        self.bar.update()
        self.pace.note(step, seconds)

    def row(self, row: Row, network: Network, validation: str) -> None:
        from torch.utils.tensorboard import summary

        step = int(row["step"])
        files.append(self.table, self._lines([row]).encode())
        for key in self.columns[3:]:
            if row.get(key) is not None:
                tag = key.replace("val_", "val/") if key.startswith("val_") else f"train/{key}"
                self._summary(step, summary.scalar(tag, row[key]))
        self.bar.set_postfix(loss=f"{row['loss']:.4f}", refresh=False)
        if "val_loss" in row:
            for name, image in filter_images(network).items():
                self._summary(step, summary.image(f"filters/{name}", image, dataformats="HWC"))
            line = (
                f"epoch {row['epoch']:.4g}, step {step}/{self.total}: loss {row['loss']:.4f}, validation {validation}"
            )
            tqdm.write(f"{line}, {row['seconds']:.0f} s", file=sys.stderr)

    def close(self) -> None:
        self.bar.close()
