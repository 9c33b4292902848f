"""A run that learns from its labels first, and then in rounds from its own guesses for the pool."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from filtra_cli import files
from filtra_cli.data.batches import distort
from filtra_cli.data.cache.loaded import Dataset, FittedSplit
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.runs.checkpoints import read_checkpoint, write_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.base import Batch, Score
from filtra_cli.training.logs import Row
from filtra_cli.training.loop import Loop, Progress
from filtra_cli.training.optimizers import learning_rate, make_optimizer
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.unlabelled import guessing, verdict
from filtra_cli.training.unlabelled.asking import ask
from filtra_cli.training.unlabelled.features import look_at, one_copy

_LABELLED = 0.25  # of a batch
_TRUSTED = 0.4, 0.9  # the share of each class's guesses that the first round uses, and the last
_MOST_PASSES = 60  # over a small pool
_MOST_GUESSED, _MOST_SEEDS = 10_000, 4_000  # unlabelled and labelled images in one round's graph


class SelfTrainingLoop(Loop):
    """The `first` steps are those of a run without the pool.

    `progress.pool` has `first` once those are over; the `round` and its `guesses`, which are rows of the pool for
    each class; and under `without` and `with`, the kept network's step and its right answers on validation.
    """

    def __init__(self, stepper: Stepper, data: Dataset, folder: RunFolder, progress: Progress) -> None:
        super().__init__(stepper, data, folder, progress)
        assert data.pool is not None and isinstance(data.train, FittedSplit)
        train, self.pool, self.labelled, self.state = self.config.train, data.pool, data.train, progress.pool
        alone = self.planned
        passes = -(-len(self.pool) * (train.epochs or _MOST_PASSES) // train.batch_size)
        self.planned += passes if train.epochs else min(passes, train.pool_steps)
        self.first = self.state.get("first") or max(progress.step + 1, alone * self.total // self.planned)
        self.rounds = min(train.pool_rounds, self.total - self.first)
        if self.rounds < 1:
            raise InputError(f"{self.total} step(s) leave no room for the unlabelled images. Train for longer.")
        if "first" in self.state:
            self._change_optimizer()

    def _change_optimizer(self) -> None:
        if name := self.config.train.pool_optimizer:
            self.stepper.optimizer = make_optimizer(self.stepper.network, replace(self.config.train, optimizer=name))

    def _round(self, step: int) -> int:
        """From 0, that of the step after so many; or less than 0, on the labels alone."""
        return (step - self.first) * self.rounds // (self.total - self.first)

    def _rate(self, step: int) -> float:
        start, end = (0, self.first) if step < self.first else (self.first, self.total)
        return learning_rate(self.config.train, step - start, end - start, self.steps_per_epoch)

    def _ends(self, step: int) -> tuple[bool, bool]:
        """A round counts as an epoch."""
        if step < self.first:
            return super()._ends(step)
        ends = step == self.first or self._round(step) != self._round(step - 1)
        return ends, ends and (step == self.total or self._round(step) % (self.config.train.validate_every or 1) == 0)

    def _keep(self, result: Score) -> None:
        super()._keep(result)
        alone, right = self.progress.step <= self.first, (result.records[:, 0] == result.records[:, 1]).tolist()
        self.state["without" if alone else "with"] = {"step": self.progress.step, "right": right}
        if alone and self.ranks.leads:
            write_checkpoint(self.folder.labels_only, self.stepper.ema_model, self.data.history)

    def _row(self, rate: float, validate: bool) -> tuple[Row, str]:
        row = super()._row(rate, validate)
        if self.progress.step == self.first:  # the rounds choose their own best
            self.state["first"], self.progress.best = self.first, None
            self._change_optimizer()
        return row

    def _guess(self, number: int) -> list[list[int]]:
        """A large pool is taken a part at a time, so a round's cost has a limit."""
        labels, classes, seed = self.labelled.labels, len(self.data.spec.classes), self.config.train.seed
        parts = np.array_split(np.arange(len(self.pool)), -(-len(self.pool) // _MOST_GUESSED))
        rows, order = parts[number % len(parts)], np.random.RandomState([seed, 3, number]).permutation(len(labels))
        seeds = np.concatenate([order[labels[order] == n][: -(-_MOST_SEEDS // classes)] for n in range(classes)])
        network = one_copy(self.stepper.ema_model)
        parts_seen = (self.labelled.images, seeds), (self.pool.images, rows)
        features = [look_at(network, images, some, self.ranks)[0] for images, some in parts_seen]
        if not self.ranks.leads:
            return self.ranks.share(None)
        scores = guessing.spread(np.concatenate(features), labels[seeds], classes)
        guesses = [rows[own].tolist() for own in guessing.surest(scores, np.linspace(*_TRUSTED, self.rounds)[number])]
        sizes = [*map(len, guesses)]
        tqdm.write(
            f"round {number + 1}/{self.rounds}: learning from {sum(sizes):,} guesses among {len(rows):,} unlabelled "
            f"images, {min(sizes):,} to {max(sizes):,} a class",
            file=sys.stderr,
        )
        return self.ranks.share(guesses)

    def batch(self, step: int) -> Batch:
        """The guesses are drawn evenly from the classes."""
        if step < self.first:
            return super().batch(step)
        if self.state.get("round") != (number := self._round(step)):
            with self.meter.busy():
                self.state |= {"round": number, "guesses": self._guess(number)}
        generator, size = np.random.RandomState([self.config.train.seed, 4, step]), self.config.train.batch_size
        guesses = self.state["guesses"]
        present = [n for n, own in enumerate(guesses) if own]
        classes = generator.choice(present, int(size * (1 - _LABELLED))) if present else np.empty(0, np.int64)
        rows = np.array([guesses[n][generator.randint(len(guesses[n]))] for n in classes], np.int64)
        known = np.resize(self.task.epoch(self.labelled, generator), size - len(rows))
        images = np.concatenate([self.labelled.images[known], self.pool.images[rows]])
        drawn = FittedSplit(images, np.append(self.labelled.labels[known], classes), np.arange(size))
        share, transforms = slice(self.ranks.rank, None, self.ranks.size), self.task.training_transforms(size, step)
        own = self.task.batch(drawn, drawn.positions[share], transforms.select(share), self.stepper.device)
        return own._replace(
            images=distort.distorted(own.images, distort.draws(size, own.images.shape[1], generator)[share])
        )

    def size_of(self, step: int) -> int:
        return self.batch_size if step < self.first else self.config.train.batch_size

    def _report(self, found: str) -> dict[str, Any]:
        """A gain overall can hide a class that was lost."""
        val = self.data.val
        assert isinstance(val, FittedSplit)
        without, pooled = (self.state[name]["right"] for name in ("without", "with"))
        before, after = (100 * sum(right) / len(right) for right in (without, pooled))
        harmed = {self.data.spec.classes[n]: both for n, both in verdict.harmed(without, pooled, val.labels).items()}
        if self.ranks.leads:
            both = f"{before:.1f}% without the pool, and {after:.1f}% with it"
            warn(f"Accuracy on {len(val):,} validation image(s): {both}. {verdict.WORDS[found]}")
        if self.ranks.leads and harmed and found != "worse":
            falls = ", ".join(f"{name} from {old:.0f}% to {new:.0f}%" for name, (old, new) in harmed.items())
            warn(
                f"The pool clearly lowered the recall of {falls}. Label more images of these classes, or use "
                f"{self.folder.labels_only}, which learned without the pool."
            )
        return {"val_accuracy_without": before, "val_accuracy_with": after, "harmed": harmed}

    def conclude(self) -> dict[str, Any]:
        without, pooled, network = self.state["without"], self.state["with"], self.stepper.ema_model
        found = verdict.judge(without["right"], pooled["right"], self.task.enough_to_choose)
        if found == "worse":
            network.load_state_dict(
                self.ranks.share(read_checkpoint(self.folder.labels_only).weights if self.ranks.leads else None)
            )
            self.progress.best_step = without["step"]
            if self.ranks.leads:
                files.write_bytes(self.folder.best, self.folder.labels_only.read_bytes())
        scores = self._report(found)
        if self.config.train.to_label:
            ask(network, self.pool, self.folder.path, self.ranks)
        facts = {"samples": len(self.pool), "left_out": self.pool.left_out, "labelled": len(self.pool.labelled)}
        return {"pool": facts | {"rounds": self.rounds, **scores, "verdict": found, "kept": found != "worse"}}
