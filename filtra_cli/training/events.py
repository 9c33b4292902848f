"""Writing TensorBoard's event files."""

import io
import json
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, final

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from filtra_cli import files


def _as_hyperparameter(value: object) -> bool | float | str:
    """TensorBoard takes only these types, and only valid Unicode, which a file's name need not be."""
    if isinstance(value, bool | int | float):
        return value
    text = value if isinstance(value, str) else json.dumps(value)
    return text.encode("utf-8", "backslashreplace").decode()


@final
class EventFile:
    """A new file of events in `folder`, for a run that has finished `step` steps.

    Events are appended here and not by `SummaryWriter`, whose background thread would meet a full disk
    with a traceback, and then leave the run waiting on it.
    """

    def __init__(self, folder: Path, step: int) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.filtra"
        self._write(step, file_version="brain.Event:2")
        # TensorBoard hides what a killed run logged from this step on.
        self._write(step + 1, session_log={"status": "START"})

    def _write(self, step: int, **contents: Any) -> None:
        event = Event(wall_time=time.time(), step=step, **contents)
        record = io.BytesIO()
        RecordWriter(record).write(event.SerializeToString())
        files.append(self._path, record.getvalue())

    def write_settings(self, step: int, settings: Mapping[str, object]) -> None:
        """Log the settings as hyperparameters. TensorBoard then lists every scalar's last value beside them."""
        values = {key: _as_hyperparameter(value) for key, value in settings.items()}
        self._write(step, summary=hparams_pb(values))

    def write_scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        """Log the values that are not `None`, by their tags."""
        entries = [{"tag": tag, "simple_value": value} for tag, value in values.items() if value is not None]
        self._write(step, summary={"value": entries})

    def write_image(self, step: int, tag: str, image: np.ndarray | Tensor) -> None:
        """Log an image shaped (y, x, channel), from 0 to 1."""
        self._write(step, summary=summary.image(tag, image, dataformats="HWC"))

    def write_text(self, step: int, tag: str, text: str) -> None:
        """Log text as a block of code, in which TensorBoard interprets no Markdown."""
        block = textwrap.indent(text, "    ").encode("utf-8", "backslashreplace").decode()
        self._write(step, summary=summary.text(tag, block))
