"""The training loop.

Every random draw is a function of the seed and the step, so a checkpoint needs no generator state, and
a run resumed from any step repeats the unbroken one.
"""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.errors import InputError, Interrupted, NotFinite
from filtra_cli.runs.checkpoints import write_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.base import Batch, Score
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.tasks.scoring import score
from filtra_cli.training.logs import Logs
from filtra_cli.training.meter import Meter
from filtra_cli.training.optimizers import learning_rate
from filtra_cli.training.progress import Progress, Row
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.watch import Watch

_MIN_STEPS_TO_SAVE_EACH_EPOCH = 4  # After a shorter epoch, a checkpoint would cost as much as the epoch.
_AUTOMATIC_VALIDATIONS = 8  # In a whole run, under `train.validate_every=auto`.
_LOGGED_SAMPLES = 4  # Few enough to cost little beside a validation.
_EPOCH_ORDER_STREAM = 0  # Sets this use of the seed apart from the others.


class Loop:
    """Takes a run's steps, and logs, validates and saves between them.

    Batches are all of one size. The few images left over are different ones in each epoch.
    """

    def __init__(self, stepper: Stepper, data: Dataset, folder: RunFolder, progress: Progress) -> None:
        self.stepper = stepper
        self.data = data
        self.folder = folder
        self.progress = progress
        self.config = stepper.config
        self.task = stepper.task
        self.ranks = stepper.ranks
        self.meter = Meter(stepper.device)
        self._watch = Watch()
        self._logs: Logs | None = None  # Rank 0 opens them, in `run`.
        train = self.config.train

        self._shuffled_epoch = 0
        self._shuffled_rows = self._shuffle(0)
        self.batch_size = min(train.batch_size, len(self._shuffled_rows))
        if self.batch_size < self.ranks.size:
            raise InputError(f"A batch of {self.batch_size} cannot be shared by {self.ranks.size} ranks.")
        self.steps_per_epoch = len(self._shuffled_rows) // self.batch_size
        self.epochs = train.epochs or self.task.automatic_epochs(self.steps_per_epoch)
        self.planned_steps = self.epochs * self.steps_per_epoch

        epochs_per_validation = train.validate_every or math.ceil(self.epochs / _AUTOMATIC_VALIDATIONS)
        self._steps_per_validation = epochs_per_validation * self.steps_per_epoch
        too_few_to_choose = len(data.val) < self.task.min_validation_images
        self._keeps_latest = train.keep == "latest" or (train.keep == "auto" and too_few_to_choose)

    @property
    def total_steps(self) -> int:
        """The steps of the planned epochs, or `train.max_steps` if that is fewer."""
        return min(self.planned_steps, self.config.train.max_steps or self.planned_steps)

    # What `SelfTrainingLoop` overrides. Everywhere, `step` is the number of finished steps.

    def batch(self, step: int) -> Batch:
        """This rank's shard of the next batch."""
        epoch, batch_index = divmod(step, self.steps_per_epoch)
        if epoch != self._shuffled_epoch:
            self._shuffled_epoch = epoch
            self._shuffled_rows = self._shuffle(epoch)
        start = batch_index * self.batch_size
        rows = self._shuffled_rows[start : start + self.batch_size]
        transforms = self._transforms(len(rows), step)
        shard = self.ranks.shard
        return self.task.batch(self.data.train, rows[shard], transforms.select(shard), self.stepper.device)

    def global_batch_size(self, step: int) -> int:
        """The number of images in the next batch, over all ranks."""
        return self.batch_size

    def conclude(self) -> dict[str, Any]:
        """Finish up, once the best network is loaded in place of the latest. Return more keys for the result."""
        return {}

    def _place_in_schedule(self, step: int) -> tuple[int, int]:
        """The finished steps and all the steps of the schedule that this step belongs to."""
        return step, self.total_steps

    def _ends_epoch(self, step: int) -> bool:
        return step % self.steps_per_epoch == 0

    def _needs_validation(self, step: int) -> bool:
        return step % self._steps_per_validation == 0 or step == self.total_steps

    def _keep_as_best(self, validation: Score | None) -> None:
        """Write best.pt. It comes before last.pt, which must never claim a best network that was not saved."""
        self.progress.best_step = self.progress.step
        if validation is not None:
            self.stepper.ema_model.spec = self.task.tuned(validation.records)
        if self.ranks.leads:
            write_checkpoint(self.folder.best, self.stepper.ema_model, self.data.history)

    def _validate(self) -> Score | None:
        """Score the network on the validation images, and keep it if it is the best so far or if there are none."""
        if len(self.data.val) == 0:
            self._keep_as_best(None)
            return None
        with self.meter.busy():
            validation = score(self.stepper.ema_model, self.data.val, ranks=self.ranks)
        self._count_time()
        self.meter.settle()

        # With nothing to score, the lowest loss means little, so the latest network is kept.
        has_score = validation.metrics[primary_metric_of(self.config).metric] is not None
        selection_metric = self.task.selection_metric(validation.metrics, self.data.train) if has_score else 0.0
        candidate = (selection_metric, validation.loss)
        improved = self.progress.best is None or candidate < self.progress.best
        if improved or self._keeps_latest or not has_score:
            self.progress.best = candidate
            self._keep_as_best(validation)
        return validation

    # The loop itself.

    def run(self) -> None:
        """Train to the last step. A signal to stop raises `Interrupted`, once the run is saved."""
        if self.ranks.leads:
            self._logs = Logs(self.folder, self.config, self.progress, self.total_steps)
        try:
            with self._watch.listening():
                self._train(self._logs)
        finally:
            if self._logs is not None:
                self._logs.close()

    def log_result(self, result: dict[str, Any]) -> None:
        """Log the summary of the finished run, once the best network is loaded."""
        if self._logs is not None:
            self._logs.write_result(result, self.stepper.ema_model, self._samples)

    @cached_property
    def _samples(self) -> Tensor:
        """A few images for the logs, as training would see them. They are validation images if there are any."""
        split = self.data.val if len(self.data.val) > 0 else self.data.train
        count = min(_LOGGED_SAMPLES, self.batch_size, len(split))
        rows = np.linspace(0, len(split) - 1, count).round().astype(int)
        transforms = self.task.training_transforms(count, step=0)
        return self.task.batch(split, rows, transforms, self.stepper.device).images

    def _train(self, logs: Logs | None) -> None:
        progress = self.progress
        train = self.config.train
        saves_each_epoch = self.steps_per_epoch >= _MIN_STEPS_TO_SAVE_EACH_EPOCH
        unread_losses: list[Tensor] = []
        saved_at = progress.seconds
        while progress.step < self.total_steps:
            unread_losses.append(self._take_step())
            step = progress.step
            if logs is not None:
                logs.advance(step, progress.seconds)

            ends_epoch = self._ends_epoch(step)
            validate = self._needs_validation(step)
            log = validate or ends_epoch or step % train.log_every == 0 or step == 1
            stop_signal, save_is_due = self._agree(progress.seconds - saved_at >= 60 * train.checkpoint_minutes)
            save = validate or save_is_due or stop_signal or (ends_epoch and saves_each_epoch)

            if log or save:  # At other steps, reading a loss would only make the host wait for a GPU.
                self._read_losses(unread_losses)
                unread_losses = []
            if log:
                self._log(logs, self._validate() if validate else None)
            if save:
                self._save()
                saved_at = progress.seconds
            if stop_signal and step < self.total_steps:
                raise Interrupted(f"Stopped at step {step} of {self.total_steps}.", stop_signal)

    def _shuffle(self, epoch: int) -> np.ndarray:
        """The training rows of that epoch, in order."""
        generator = np.random.RandomState([self.config.train.seed, _EPOCH_ORDER_STREAM, epoch])
        return self.task.epoch(self.data.train, generator)

    def _learning_rate(self, step: int) -> float:
        return learning_rate(self.config.train, *self._place_in_schedule(step), self.steps_per_epoch)

    def _transforms(self, count: int, step: int) -> Transforms:
        """The augmentation of a batch.

        Zoom and contrast jitter regularise, but erase differences of size and contrast between classes. The steps
        of `augment.cooldown` go without them, and so learn those differences.
        """
        transforms = self.task.training_transforms(count, step)
        finished_steps, schedule_steps = self._place_in_schedule(step)
        if finished_steps < (1 - self.config.augment.cooldown) * schedule_steps:
            return transforms
        return transforms._replace(zoom=np.ones(count), gain=None)

    def _take_step(self) -> Tensor:
        """Learn from the next batch, and return this rank's part of its loss, still on the device."""
        step = self.progress.step
        batch = self.batch(step)
        with self.meter.busy():
            loss = self.stepper.step(batch, self.global_batch_size(step), step, self._learning_rate(step))
        self.progress.step += 1
        self._count_time()
        return loss

    def _count_time(self) -> None:
        seconds = self._watch.lap()
        self.progress.seconds += seconds
        self.meter.spend(seconds)

    def _agree(self, save_is_due: bool) -> tuple[int, bool]:
        """The signal that stops all ranks, or 0; and whether a checkpoint is due on any. Only the hosts take part."""
        stop_signal = self._watch.stop_signal
        signal_sum, stopping_ranks, saving_ranks = self.ranks.sum([stop_signal, stop_signal > 0, save_is_due])
        return int(signal_sum // max(1, stopping_ranks)), saving_ranks > 0

    def _read_losses(self, losses: list[Tensor]) -> None:
        """Bring the losses to the host, and add them to the progress."""
        values = self.ranks.sum(torch.stack(losses).tolist())
        if self.stepper.device.type != "cpu":
            self._count_time()  # The host has waited for the device's queue.
        self.meter.settle()
        if not all(map(math.isfinite, values)):
            raise NotFinite(f"The loss became NaN or infinite by step {self.progress.step}.")
        self.progress.losses += values

    def _log(self, logs: Logs | None, validation: Score | None) -> None:
        """Add a row to the history, with the mean loss since the last one."""
        progress = self.progress
        primary = primary_metric_of(self.config)
        row: Row = {
            "step": progress.step,
            "epoch": round(progress.step / self.steps_per_epoch, 4),
            "lr": self._learning_rate(progress.step - 1),
            "loss": sum(progress.losses) / len(progress.losses),
        }
        if validation is not None:
            row["val_loss"] = validation.loss
            row[f"val_{primary.metric}"] = validation.metrics[primary.metric]
        row["seconds"] = round(progress.seconds, 2)
        progress.history.append(row)
        progress.losses = []

        if logs is None:
            return
        logs.write_row(row)
        if validation is not None:
            interval = self.task.intervals(validation.records, self.data.val.groups).get(primary.metric)
            score_text = primary.with_interval(validation.metrics[primary.metric], interval, validation.samples)
            logs.write_validation(row, self.stepper.ema_model, score_text, self._samples)

    def _save(self) -> None:
        """Write last.pt, from which the run can resume."""
        if not self.stepper.is_finite():
            raise NotFinite(f"The weights became NaN or infinite by step {self.progress.step}.")
        if self.ranks.leads:
            state: dict[str, Any] = {**self.stepper.state(), "progress": asdict(self.progress)}
            write_checkpoint(self.folder.last, self.stepper.ema_model, self.data.history, state)
            self.folder.write_record("engines", {"layers": state["engines"]})
