"""The training loop.

Every random draw is a function of the seed and the step, so a checkpoint needs no generator state, and
a run resumed from any step repeats the unbroken one.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.errors import InputError, Interrupted, NotFinite
from filtra_cli.runs.checkpoints import write_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.base import Batch, Score
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.tasks.scoring import score
from filtra_cli.training.logs import Logs, Row
from filtra_cli.training.meter import Meter
from filtra_cli.training.optimizers import learning_rate
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.watch import Watch

_SAVED_EPOCH = 4  # steps; after a shorter epoch, a checkpoint would cost as much as the epoch


@dataclass
class Progress:
    """`losses` are those since the last row of `history`. `best` is the best validation score and loss.

    `pool` belongs to `SelfTrainingLoop`.
    """

    fingerprint: int
    threads: int
    ranks: int
    step: int = 0
    seconds: float = 0.0
    best: tuple[float, float] | None = None
    best_step: int = 0
    losses: list[float] = field(default_factory=list)
    history: list[Row] = field(default_factory=list)
    pool: dict[str, Any] = field(default_factory=dict)

    @property
    def validations(self) -> list[Row]:
        return [row for row in self.history if "val_loss" in row]


class Loop:
    def __init__(self, stepper: Stepper, data: Dataset, folder: RunFolder, progress: Progress) -> None:
        self.stepper, self.data, self.folder, self.progress = stepper, data, folder, progress
        self.config, self.task, self.ranks, self.watch = stepper.config, stepper.task, stepper.ranks, Watch()
        train = self.config.train
        # Batches are all of one size; the few images left over are different ones in each epoch.
        self._order = 0, self._epoch(0)
        self.batch_size = min(train.batch_size, len(self._order[1]))
        self.steps_per_epoch = len(self._order[1]) // self.batch_size
        self.epochs = train.epochs or self.task.automatic_epochs(self.steps_per_epoch)
        self.planned = self.epochs * self.steps_per_epoch
        self.validate_every = self.steps_per_epoch * (train.validate_every or -(-self.epochs // 8))
        few = len(data.val) < self.task.enough_to_choose
        self.keeps_latest = train.keep == "latest" or (train.keep == "auto" and few)
        if self.batch_size < self.ranks.size:
            raise InputError(f"A batch of {self.batch_size} cannot be shared by {self.ranks.size} ranks.")
        self.meter = Meter(stepper.device)

    @property
    def total(self) -> int:
        return min(self.planned, self.config.train.max_steps or self.planned)

    def _rate(self, step: int) -> float:
        return learning_rate(self.config.train, step, self.total, self.steps_per_epoch)

    def _ends(self, step: int) -> tuple[bool, bool]:
        """Whether that many steps end an epoch, and whether they call for a validation."""
        return step % self.steps_per_epoch == 0, step % self.validate_every == 0 or step == self.total

    def _keep(self, result: Score) -> None:
        """Make this the run's best network. It comes before last.pt, which must never claim it falsely."""
        self.stepper.ema_model.spec = self.task.tuned(result.records)
        if self.ranks.leads:
            write_checkpoint(self.folder.best, self.stepper.ema_model, self.data.history)

    def conclude(self) -> dict[str, Any]:
        """Whatever is left to do once the best network is in place of the latest; and more keys for the result."""
        return {}

    def _epoch(self, number: int) -> np.ndarray:
        return self.task.epoch(self.data.train, np.random.RandomState([self.config.train.seed, 0, number]))

    def batch(self, step: int) -> Batch:
        """This rank's share of the batch that follows `step` finished ones."""
        epoch, place = divmod(step, self.steps_per_epoch)
        if self._order[0] != epoch:
            self._order = epoch, self._epoch(epoch)
        rows = self._order[1][place * self.batch_size : (place + 1) * self.batch_size]
        transforms = self.task.training_transforms(len(rows), step)
        share = slice(self.ranks.rank, None, self.ranks.size)
        return self.task.batch(self.data.train, rows[share], transforms.select(share), self.stepper.device)

    def size_of(self, step: int) -> int:
        """That batch's images, over all ranks."""
        return self.batch_size

    def run(self) -> None:
        progress = self.progress
        logs = None
        if self.ranks.leads:
            logs = Logs(self.folder, self.config, progress.history, progress.step, progress.seconds, self.total)
        try:
            with self.watch.listening():
                self._train(logs)
        finally:
            if logs is not None:
                logs.close()

    def _train(self, logs: Logs | None) -> None:
        progress, train = self.progress, self.config.train
        pending: list[Tensor] = []
        saved_at = progress.seconds
        while progress.step < self.total:
            batch = self.batch(progress.step)
            rate = self._rate(progress.step)
            with self.meter.busy():
                pending.append(self.stepper.step(batch, self.size_of(progress.step), progress.step, rate))
            progress.step += 1
            self._tick()
            if logs is not None:
                logs.advance(progress.step, progress.seconds)
            epoch_ends, validate = self._ends(progress.step)
            log = validate or epoch_ends or progress.step % train.log_every == 0 or progress.step == 1
            stop, save = self._agree(progress.seconds - saved_at >= 60 * train.checkpoint_minutes)
            if not (log or stop or save):
                continue  # reading a loss would make the host wait for a GPU

            self._read_losses(pending)
            pending = []
            if log:
                row, remark = self._row(rate, validate)
                if logs is not None:
                    logs.row(row, self.stepper.ema_model, remark)
            if validate or save or stop or (epoch_ends and self.steps_per_epoch >= _SAVED_EPOCH):
                self._save()
                saved_at = progress.seconds
            if stop and progress.step < self.total:
                raise Interrupted(f"Stopped at step {progress.step} of {self.total}.", stop)

    def _tick(self) -> None:
        lap = self.watch.lap()
        self.progress.seconds += lap
        self.meter.spend(lap)

    def _agree(self, due: bool) -> tuple[int, bool]:
        """Settle whether all ranks stop (by which signal) or save. It involves the hosts alone."""
        signal = self.watch.stop_signal
        signals, stopping, saving = self.ranks.total([signal, signal > 0, due])
        return int(signals // max(1, stopping)), saving > 0

    def _read_losses(self, pending: list[Tensor]) -> None:
        values = self.ranks.total(torch.stack(pending).tolist())
        if self.stepper.device.type != "cpu":
            self._tick()  # the wait for the queue
        self.meter.settle()
        if not all(map(math.isfinite, values)):
            raise NotFinite(f"The loss became NaN or infinite by step {self.progress.step}.")
        self.progress.losses += values

    def _row(self, rate: float, validate: bool) -> tuple[Row, str]:
        """The row for the logs, and the validation score in words."""
        progress, remark = self.progress, ""
        row = {"step": progress.step, "epoch": round(progress.step / self.steps_per_epoch, 4), "lr": rate}
        row["loss"] = sum(progress.losses) / len(progress.losses)
        if validate:
            with self.meter.busy():
                result = score(self.stepper.ema_model, self.data.val, ranks=self.ranks)
            self._tick()
            self.meter.settle()
            row |= {
                "val_loss": result.loss,
                f"val_{primary_metric_of(self.config).metric}": result.metrics[primary_metric_of(self.config).metric],
            }
            metric = primary_metric_of(self.config).metric
            interval = self.task.intervals(result.records).get(metric)
            remark = primary_metric_of(self.config).with_interval(result.metrics[metric], interval, result.samples)
            scored = result.metrics[metric] is not None  # with nothing to score, the best loss means little
            rank = (self.task.selection_metric(result.metrics, self.data.train) if scored else 0.0, result.loss)
            if progress.best is None or rank < progress.best or self.keeps_latest or not scored:
                progress.best, progress.best_step = rank, progress.step
                self._keep(result)
        row["seconds"] = round(progress.seconds, 2)
        progress.losses = []
        progress.history.append(row)
        return row, remark

    def _save(self) -> None:
        if not self.stepper.is_finite():
            raise NotFinite(f"The weights became NaN or infinite by step {self.progress.step}.")
        if self.ranks.leads:
            state: dict[str, Any] = {**self.stepper.state(), "progress": asdict(self.progress)}
            write_checkpoint(self.folder.last, self.stepper.ema_model, self.data.history, state)
            self.folder.write_record("engines", {"layers": state["engines"]})
