"""A class for each pixel, in a mask that rotates and flips with the image."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene
from filtra_cli.messages import first_few
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import SampleAnswers, Score
from filtra_cli.tasks.info import Comparison, Metrics
from filtra_cli.tasks.labels import MAX_CLASSES_NAMED
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tasks.segment.labels import Masks
from filtra_cli.tasks.segment.metrics import compare_masks, first_foreground_class, overlap_metrics
from filtra_cli.tasks.segment.predicting import MaskPredictor
from filtra_cli.tasks.tiles import run_tiles

if TYPE_CHECKING:
    from filtra_cli.plots.canvas import Tile


@final
class Segment(PixelTask):
    """The outputs are logits, shaped (batch, class, y, x). A target is a class index or `IGNORED` for each pixel."""

    labels_type = Masks
    predictor_type = MaskPredictor
    output = "logits"
    has_confusion_matrix = True
    by_class: ClassVar = {"dice_by_class": "Dice %", "iou_by_class": "IoU %"}
    plot_file = "masks.png"

    def describe(self) -> str:
        return f"segmenting into {len(self.spec.classes)} classes: {first_few(self.spec.classes, MAX_CLASSES_NAMED)}"

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        smoothing = self.config.train.label_smoothing
        per_pixel = F.cross_entropy(outputs, targets, ignore_index=IGNORED, reduction="none", label_smoothing=smoothing)
        return per_pixel.mean((1, 2))

    def training_losses(self, outputs: Tensor, targets: Tensor, over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """Cross-entropy plus the soft Dice loss of the whole batch, in which a rare class weighs as much as any."""
        outputs = outputs.contiguous()
        labelled = (targets != IGNORED)[:, None]
        probabilities = outputs.softmax(1) * labelled
        class_indices = torch.arange(outputs.shape[1], device=targets.device)
        one_hot = targets[:, None] == class_indices[:, None, None]
        overlaps = 2 * (probabilities * one_hot).sum((0, 2, 3))
        totals = (probabilities + one_hot).sum((0, 2, 3))
        overlaps, totals = over_ranks(torch.stack([overlaps, totals]))
        dice = (overlaps + 1) / (totals + 1)  # the ones give full marks to a class that is rightly absent
        foreground_dice = dice[first_foreground_class(self.spec.classes) :].mean()
        return self.losses(outputs, targets) + 1 - foreground_dice

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The confusion matrix of all these pixels, shaped (1, true class, predicted class)."""
        class_count = outputs.shape[1]
        cells = targets * class_count + outputs.max(1).indices
        counts = torch.bincount(cells[targets != IGNORED], minlength=class_count**2)
        return counts.view(1, class_count, class_count)

    def evaluate_scene(self, network: Network, scene: LabelledScene, transform: Transforms) -> tuple[float, np.ndarray]:
        loss = 0.0
        tile_records = []
        for rows, cols, logits in run_tiles(network, scene, scene.scale):
            outputs = torch.as_tensor(logits).contiguous()
            targets = torch.from_numpy(scene.classes(rows, cols).astype(np.int64))[None]
            loss += self.losses(outputs, targets).item() * targets.numel() / math.prod(scene.shape)
            tile_records.append(self.records(outputs, targets).numpy())
        return loss, np.sum(tile_records, 0)

    def metrics(self, records: np.ndarray) -> Metrics:
        return overlap_metrics(records, self.spec.classes)

    def confusion(self, records: np.ndarray) -> np.ndarray:
        return records.sum(0)

    def selection_metric(self, metrics: Metrics, train: SceneSplit) -> float:
        return -metrics["dice"]

    def compare(self, record: np.ndarray) -> Comparison:
        return compare_masks(record, self.spec.classes)

    def sample_answers(self, outputs: Tensor) -> SampleAnswers:
        """Each pixel in the colour of its class."""
        from filtra_cli.plots.overlays import class_colours

        return SampleAnswers(images=list(class_colours(self.spec)[outputs.argmax(1).numpy()]))

    def mistake_tiles(self, network: Network, scene: LabelledScene) -> tuple[list["Tile"], Mapping[str, Any]]:
        from filtra_cli.tasks.segment.plots import mistake_tiles

        return mistake_tiles(network, scene)

    def draw(self, network: Network, split: SceneSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.segment.plots import draw_predictions

        draw_predictions(network, split.scenes, score.records, self.spec, path)
