"""Self-training: a run learns from its labels first, and then in rounds from pseudo-labels for unlabelled images."""

import math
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
from filtra_cli.training.loop import Loop
from filtra_cli.training.optimizers import make_optimizer
from filtra_cli.training.progress import Progress
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.unlabelled import guessing, verdict
from filtra_cli.training.unlabelled.asking import ask_for_labels
from filtra_cli.training.unlabelled.features import features_and_probabilities, one_copy

_LABELLED_FRACTION = 0.25  # Of each batch in a round.
# The fraction of each class's pseudo-labels that is used. It grows over the rounds, as they become more reliable.
_FIRST_TRUSTED_FRACTION = 0.4
_LAST_TRUSTED_FRACTION = 0.9
_MAX_PASSES = 60  # Over a small unlabelled set, which would otherwise get all of `train.pool_steps`.
# The most images in one round's graph, which bounds the cost of a round.
MAX_UNLABELLED_IN_GRAPH = 10_000
_MAX_LABELLED_IN_GRAPH = 4_000
# These set the two uses of the seed apart from its others.
_GRAPH_STREAM = 3
_BATCH_STREAM = 4


class SelfTrainingLoop(Loop):
    """The first `labelled_steps` are those of a run without unlabelled images. The rounds share the rest evenly.

    `progress.pool`, which checkpoints store, has these keys:

    - `first`: `labelled_steps`, once those are over.
    - `round` and `guesses`: the current round, and for each class the rows of the unlabelled set that it was given.
    - `without` and `with`: for the best network before the rounds and in them, its `step`, and which validation
      images it got `right`.
    """

    def __init__(self, stepper: Stepper, data: Dataset, folder: RunFolder, progress: Progress) -> None:
        super().__init__(stepper, data, folder, progress)
        assert data.pool is not None
        assert isinstance(data.train, FittedSplit)
        if len(data.val) == 0:
            raise InputError(
                "--unlabelled needs validation images, to tell whether it does harm. Set data.val_fraction above 0."
            )
        self._unlabelled = data.pool
        self._labelled = data.train
        self._state = progress.pool

        planned_labelled_steps = self.planned_steps
        self.planned_steps += self._planned_round_steps()
        rounds_have_begun = "first" in self._state
        if rounds_have_begun:
            self.labelled_steps = self._state["first"]
        else:  # `train.max_steps` shortens both parts in proportion.
            shortened = planned_labelled_steps * self.total_steps // self.planned_steps
            self.labelled_steps = max(progress.step + 1, shortened)
        self.rounds = min(self.config.train.pool_rounds, self._round_steps)
        if self.rounds < 1:
            raise InputError(f"{self.total_steps} step(s) leave no room for the unlabelled images. Train for longer.")
        if rounds_have_begun:
            self._change_optimizer()

    # The schedule

    def _planned_round_steps(self) -> int:
        """The steps of `train.epochs` passes over the unlabelled images; or, without it, at most `train.pool_steps`."""
        train = self.config.train
        if train.epochs:
            return math.ceil(len(self._unlabelled) * train.epochs / train.batch_size)
        return min(math.ceil(len(self._unlabelled) * _MAX_PASSES / train.batch_size), train.pool_steps)

    @property
    def _round_steps(self) -> int:
        """The steps of all rounds together."""
        return self.total_steps - self.labelled_steps

    def _round(self, step: int) -> int:
        """The round, from 0, of the step after so many finished ones. It is negative before the rounds."""
        return (step - self.labelled_steps) * self.rounds // self._round_steps

    def _place_in_schedule(self, step: int) -> tuple[int, int]:
        """The schedule starts again for the rounds."""
        if step < self.labelled_steps:
            return step, self.labelled_steps
        return step - self.labelled_steps, self._round_steps

    def _ends_epoch(self, step: int) -> bool:
        """A round counts as an epoch."""
        if step < self.labelled_steps:
            return super()._ends_epoch(step)
        return step == self.labelled_steps or self._round(step) != self._round(step - 1)

    def _needs_validation(self, step: int) -> bool:
        if step < self.labelled_steps:
            return super()._needs_validation(step)
        rounds_per_validation = self.config.train.validate_every or 1
        is_due = step == self.total_steps or self._round(step) % rounds_per_validation == 0
        return self._ends_epoch(step) and is_due

    def _validate(self) -> Score | None:
        """The validation after the last labelled step also begins the rounds."""
        validation = super()._validate()
        if self.progress.step == self.labelled_steps:
            self._state["first"] = self.labelled_steps
            self.progress.best = None  # The rounds choose their own best network.
            self._change_optimizer()
        return validation

    def _change_optimizer(self) -> None:
        train = self.config.train
        if train.pool_optimizer:
            round_config = replace(train, optimizer=train.pool_optimizer)
            self.stepper.optimizer = make_optimizer(self.stepper.network, round_config)

    def _keep_as_best(self, validation: Score | None) -> None:
        """Also record which images it got right, and before the rounds write labels-only.pt."""
        assert validation is not None
        super()._keep_as_best(validation)
        true_classes = validation.records[:, 0]
        predicted_classes = validation.records[:, 1]
        outcome = {"step": self.progress.step, "right": (true_classes == predicted_classes).tolist()}
        if self.progress.step > self.labelled_steps:
            self._state["with"] = outcome
            return
        self._state["without"] = outcome
        if self.ranks.leads:
            write_checkpoint(self.folder.labels_only, self.stepper.ema_model, self.data.history)

    # Pseudo-labels and batches

    def _graph_rows(self, round_index: int) -> tuple[np.ndarray, np.ndarray]:
        """The labelled rows and the unlabelled rows in a round's graph.

        The former are a sample with a limit for each class. A large unlabelled set is taken a part at a time.
        """
        labels = self._labelled.labels
        class_count = len(self.data.spec.classes)
        limit = math.ceil(_MAX_LABELLED_IN_GRAPH / class_count)
        generator = np.random.RandomState([self.config.train.seed, _GRAPH_STREAM, round_index])
        shuffled = generator.permutation(len(labels))
        by_class = [shuffled[labels[shuffled] == class_index][:limit] for class_index in range(class_count)]

        part_count = math.ceil(len(self._unlabelled) / MAX_UNLABELLED_IN_GRAPH)
        parts = np.array_split(np.arange(len(self._unlabelled)), part_count)
        return np.concatenate(by_class), parts[round_index % part_count]

    def _pseudo_labels(self, round_index: int) -> list[list[int]]:
        """For each class, the rows of the unlabelled set that label propagation most surely gives to it."""
        labelled_rows, rows = self._graph_rows(round_index)
        network = one_copy(self.stepper.ema_model)
        labelled_features, _ = features_and_probabilities(network, self._labelled.images, labelled_rows, self.ranks)
        unlabelled_features, _ = features_and_probabilities(network, self._unlabelled.images, rows, self.ranks)
        if not self.ranks.leads:
            return self.ranks.broadcast(None)

        features = np.concatenate([labelled_features, unlabelled_features])
        scores = guessing.propagate_labels(features, self._labelled.labels[labelled_rows], len(self.data.spec.classes))
        fraction = np.linspace(_FIRST_TRUSTED_FRACTION, _LAST_TRUSTED_FRACTION, self.rounds)[round_index]
        rows_by_class = [rows[indices].tolist() for indices in guessing.most_confident(scores, fraction)]
        sizes = [len(class_rows) for class_rows in rows_by_class]
        tqdm.write(
            f"round {round_index + 1}/{self.rounds}: learning from {sum(sizes):,} guesses among {len(rows):,} "
            f"unlabelled images, {min(sizes):,} to {max(sizes):,} a class",
            file=sys.stderr,
        )
        return self.ranks.broadcast(rows_by_class)

    def _draw_pseudo_labelled(self, count: int, generator: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the unlabelled set and their classes, drawn evenly from the classes. Empty if none has a class."""
        rows_by_class = self._state["guesses"]
        present = [class_index for class_index, class_rows in enumerate(rows_by_class) if class_rows]
        if not present:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        classes = generator.choice(present, count)
        rows = []
        for class_index in classes:
            class_rows = rows_by_class[class_index]
            rows.append(class_rows[generator.randint(len(class_rows))])
        return np.array(rows, np.int64), classes

    def _draw_mixed(self, size: int, generator: np.random.RandomState) -> FittedSplit:
        """That many images with their classes: labelled ones first, and then pseudo-labelled ones."""
        rows, classes = self._draw_pseudo_labelled(int(size * (1 - _LABELLED_FRACTION)), generator)
        labelled_rows = np.resize(self.task.epoch(self._labelled, generator), size - len(rows))
        images = np.concatenate([self._labelled.images[labelled_rows], self._unlabelled.images[rows]])
        labels = np.append(self._labelled.labels[labelled_rows], classes)
        return FittedSplit(images, labels, np.arange(size))

    def batch(self, step: int) -> Batch:
        """In a round, a mix of labelled and pseudo-labelled images, distorted beyond the usual augmentation."""
        if step < self.labelled_steps:
            return super().batch(step)
        round_index = self._round(step)
        if self._state.get("round") != round_index:
            self._state["round"] = round_index
            with self.meter.busy():
                self._state["guesses"] = self._pseudo_labels(round_index)

        size = self.config.train.batch_size
        shard = self.ranks.shard
        generator = np.random.RandomState([self.config.train.seed, _BATCH_STREAM, step])
        mixed = self._draw_mixed(size, generator)
        transforms = self._transforms(size, step)
        batch = self.task.batch(mixed, mixed.positions[shard], transforms.select(shard), self.stepper.device)
        distortions = distort.draws(size, batch.images.shape[1], generator)
        return batch._replace(images=distort.distorted(batch.images, distortions[shard], self.task.inputs))

    def global_batch_size(self, step: int) -> int:
        return self.batch_size if step < self.labelled_steps else self.config.train.batch_size

    # The end of the run

    def conclude(self) -> dict[str, Any]:
        """Judge the rounds, undo them if they did harm, and ask for more labels."""
        right_without = self._state["without"]["right"]
        right_with = self._state["with"]["right"]
        outcome = verdict.judge(right_without, right_with, self.task.min_validation_images)
        if outcome == "worse":
            self._return_to_labels_only()
        comparison = self._compare(right_without, right_with)
        if self.ranks.leads:
            self._report(outcome, comparison)
        if self.config.train.to_label:
            ask_for_labels(self.stepper.ema_model, self._unlabelled, self.folder.path, self.ranks)
        summary = {
            "samples": len(self._unlabelled),
            "left_out": self._unlabelled.left_out,
            "labelled": len(self._unlabelled.labelled),
            "rounds": self.rounds,
            **comparison,
            "verdict": outcome,
            "kept": outcome != "worse",
        }
        return {"pool": summary}

    def _return_to_labels_only(self) -> None:
        """Make the network from before the rounds the run's best."""
        weights = read_checkpoint(self.folder.labels_only).weights if self.ranks.leads else None
        self.stepper.ema_model.load_state_dict(self.ranks.broadcast(weights))
        self.progress.best_step = self._state["without"]["step"]
        if self.ranks.leads:
            files.write_bytes(self.folder.best, self.folder.labels_only.read_bytes())

    def _compare(self, right_without: list[bool], right_with: list[bool]) -> dict[str, Any]:
        """Both validation accuracies, and the classes that lost, which a gain overall can hide."""
        assert isinstance(self.data.val, FittedSplit)
        harmed = verdict.harmed_classes(right_without, right_with, self.data.val.labels)
        return {
            "val_accuracy_without": 100 * sum(right_without) / len(right_without),
            "val_accuracy_with": 100 * sum(right_with) / len(right_with),
            "harmed": {self.data.spec.classes[class_index]: recalls for class_index, recalls in harmed.items()},
        }

    def _report(self, outcome: str, comparison: dict[str, Any]) -> None:
        warn(
            f"Accuracy on {len(self.data.val):,} validation image(s): {comparison['val_accuracy_without']:.1f}% "
            f"without the unlabelled images, and {comparison['val_accuracy_with']:.1f}% with them. "
            f"{verdict.EXPLANATIONS[outcome]}"
        )
        harmed = comparison["harmed"]
        if harmed and outcome != "worse":
            falls = [f"{name} from {before:.0f}% to {after:.0f}%" for name, (before, after) in harmed.items()]
            warn(
                f"The unlabelled images clearly lowered the recall of {', '.join(falls)}. Label more images of these "
                f"classes, or use {self.folder.labels_only}, which learned from the labels alone."
            )
