"""A class for each pixel, in a mask that turns and mirrors with the image. Training takes crops."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene, Scene
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.masks.writing import mask_values, write_mask
from filtra_cli.messages import some
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Metrics, Row, Score
from filtra_cli.tasks.outputs import Decoded, Files, PredictOptions
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tasks.segment.labels import Masks
from filtra_cli.tasks.tiles import in_turn, outputs_of, tiled, tiles_of

_SHEET_IMAGES = 6


def segment(network: Network, scene: Scene) -> np.ndarray:
    """The class of each pixel."""
    classes = np.empty(scene.shape, np.uint8)
    for rows, cols, outputs in tiled(network, scene):
        classes[rows, cols] = outputs[0].max(0).indices.numpy()
    return classes


class Segment(PixelTask):
    kind = Masks
    output = "logits"
    confuses = True
    by_class: ClassVar = {"dice_by_class": "Dice %", "iou_by_class": "IoU %"}
    plot_file = "masks.png"

    def describe(self) -> str:
        return f"segmenting into {len(self.spec.classes)} classes: {some(self.spec.classes, 12)}"

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    @property
    def _foreground(self) -> slice:
        return slice(int(self.spec.classes[0] == "background"), None)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        smoothing = self.config.train.label_smoothing
        pixels = F.cross_entropy(outputs, targets, ignore_index=IGNORED, reduction="none", label_smoothing=smoothing)
        return pixels.mean((1, 2))

    def training_losses(self, outputs: Tensor, targets: Tensor, over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """Cross-entropy, plus one less the soft Dice of the whole batch, under which a rare class counts."""
        outputs = outputs.contiguous()
        probabilities = outputs.softmax(1) * (targets != IGNORED)[:, None]
        truth = targets[:, None] == torch.arange(outputs.shape[1], device=targets.device)[:, None, None]
        sums = over_ranks(
            torch.stack([2 * (probabilities * truth).sum((0, 2, 3)), (probabilities + truth).sum((0, 2, 3))])
        )
        return self.losses(outputs, targets) + 1 - ((sums[0] + 1) / (sums[1] + 1))[self._foreground].mean()

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        count, pairs = outputs.shape[1], targets * outputs.shape[1] + outputs.max(1).indices
        return torch.bincount(pairs[targets != IGNORED], minlength=count**2).view(1, count, count)

    def scored_scene(self, network: Network, scene: LabelledScene, pose: Transforms) -> tuple[float, np.ndarray]:
        loss, records = 0.0, []
        for down, across, outputs in tiled(network, scene):
            targets = torch.from_numpy(scene.classes(down, across).astype(np.int64))[None]
            outputs = outputs.contiguous()
            loss += self.losses(outputs, targets).item() * targets.numel() / math.prod(scene.shape)
            records.append(self.records(outputs, targets).numpy())
        return loss, np.sum(records, 0)

    def confusion(self, records: np.ndarray) -> np.ndarray:
        return records.sum(0)

    def metrics(self, records: np.ndarray) -> Metrics:
        """Pooled over pixels. A class that is neither there nor predicted has no score, and is not averaged.

        If the masks hold nothing but background, the means are null.
        """
        counts, names = self.confusion(records), self.spec.classes
        both, either = np.diag(counts).tolist(), (counts.sum(0) + counts.sum(1)).tolist()
        seen = [(name, hits, total) for name, hits, total in zip(names, both, either, strict=True) if total]
        by_class = {
            "dice": {name: 200 * hits / total for name, hits, total in seen},
            "iou": {name: 100 * hits / (total - hits) for name, hits, total in seen},
        }
        averaged = [name for name in names[self._foreground] if name in by_class["dice"]]
        present = counts[self._foreground].any()
        means = {key: fmean(scores[name] for name in averaged) if present else None for key, scores in by_class.items()}
        return means | {f"{key}_by_class": scores for key, scores in by_class.items()}

    def selection_metric(self, metrics: Metrics, train: SceneSplit) -> float:
        return -metrics["dice"]

    def draw(self, network: Network, split: SceneSplit, score: Score, path: Path) -> None:
        """Test images from the best to the worst, each with its true and its predicted mask."""
        from filtra_cli.plots.canvas import Tile, draw_tiles
        from filtra_cli.plots.overlays import MIDDLES, laid_over, legend, middle, visible

        spec, errors = self.spec, 1 - np.trace(score.records, 0, 1, 2) / np.maximum(1, score.records.sum((1, 2)))
        ranks = np.unique(np.linspace(0, len(split) - 1, _SHEET_IMAGES).round().astype(int))
        columns = []
        for position in np.argsort(errors, kind="stable")[ranks].tolist():
            scene = split.scenes[position]
            window = middle(scene.shape)
            rgb, masks = visible(scene.window(*window), spec), (scene.classes(*window), segment(network, scene)[window])
            titles = "truth", f"prediction, {100 * errors[position]:.1f}% of pixels wrong"
            overlays = [Tile(laid_over(rgb, mask, spec), title) for mask, title in zip(masks, titles, strict=True)]
            columns.append([Tile(rgb, "image, {}×{}".format(*scene.shape)), *overlays])
        title = f"Test images from best to worst; {MIDDLES}"
        draw_tiles(list(zip(*columns, strict=True)), title, path, 2.0, legend(spec))

    def decode(self, network: Network, scaled: Scaled, options: PredictOptions) -> Decoded:
        result = Decoded.blank(scaled, np.uint8, len(self.spec.classes) * options.probabilities)
        for tile in in_turn(tiles_of(network, scaled.shape)):
            no_data_mask = scaled.no_data_mask(*tile.own.slices)
            result.gaps |= no_data_mask is not None
            no_data_mask = np.zeros(tile.own.shape, bool) if no_data_mask is None else no_data_mask
            blank = torch.zeros(1, len(self.spec.classes), 1, 1)
            logits = (blank if no_data_mask.all() else outputs_of(network, scaled, tile))[0]
            result.mask.paste(tile.own, np.where(no_data_mask, IGNORED, logits.max(0).indices.numpy().astype(np.uint8)))
            if result.probabilities:
                result.probabilities.paste(tile.own, np.where(no_data_mask, np.nan, logits.softmax(0).numpy()))
        if options.overlay:
            from filtra_cli.plots.overlays import backdrop, overlay, thinned

            rgb = backdrop(scaled.window, scaled.shape, self.spec)
            result.overlay = overlay(rgb, result.mask.window(*thinned(scaled.shape))[0], self.spec)
        return result

    def _properties(self, _: Decoded, number: int) -> Row | None:
        return {"label": self.spec.classes[number]} if self._foreground.start <= number < IGNORED else None

    def in_memory(self, frames: list[Decoded], mask: np.ndarray) -> Row:
        assert self.spec.masks is not None
        table = mask_values(self.spec.masks)[0]
        return {
            "mask": table[mask],
            **({"no_data": int(table[IGNORED])} if any(frame.gaps for frame in frames) else {}),
        }

    def write(self, frames: list[Decoded], files: Files) -> Row:
        assert self.spec.masks is not None
        path, gaps = files.path(files.ending), any(frame.gaps for frame in frames)
        no_data = write_mask(path, [frame.mask for frame in frames], self.spec.masks, frames[0].layout, gaps)
        others = files.write_others(frames, self._properties)
        return {"mask": str(path), **others, **({} if no_data is None else {"no_data": no_data})}
