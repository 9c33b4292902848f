"""A class for each pixel, in a mask that turns and mirrors with the image. Training takes crops."""

from collections import OrderedDict
from collections.abc import Callable
from statistics import fmean

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.schema import Config
from filtra_cli.data.batches import augment, crops
from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.masks.values import IGNORED
from filtra_cli.data.sources.base import Labels
from filtra_cli.errors import InputError
from filtra_cli.models.factory import LayerFactory
from filtra_cli.nn import FieldSequential, FieldType, Group
from filtra_cli.notices import some
from filtra_cli.tasks.base import Batch, Figures, Task


class Segment(Task):
    labels = Labels.MASKS
    output = "logits"
    dense = True
    enough_to_choose = 30

    @classmethod
    def check(cls, config: Config) -> None:
        if config.model.backbone != "unet":
            raise InputError("Segmenting needs model.backbone=unet. Use --preset segment, or `extends: segment`.")
        if config.model.mask or config.data.turn_test or config.augment.shift:
            raise InputError("model.mask, data.turn_test and augment.shift do not apply to a segmenter.")

    def describe(self) -> str:
        return f"segmenting into {len(self.spec.classes)} classes: {some(self.spec.classes, 12)}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return FieldSequential(OrderedDict(output=make.conv(source, self.out_type(make.group), 1, bias=True)))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def epoch(self, split: Split, generator: np.random.RandomState) -> np.ndarray:
        """Each image gives as many crops as would cover it."""
        counts = [-(-height * width // self.spec.size**2) for height, width in split.scenes.shapes]
        return generator.permutation(np.repeat(np.arange(len(split), dtype=np.int32), counts))

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        """An epoch may be very long or very short, so the least is 300 steps."""
        train = self.config.train
        return max(-(-300 // steps_per_epoch), min(train.auto_epochs, round(train.auto_steps / steps_per_epoch)))

    def training_poses(self, count: int, step: int) -> Poses:
        """A crop that needs no interpolation to turn is left unzoomed too, and so as sharp as a test image."""
        poses = super().training_poses(count, step)
        sharp = (np.degrees(poses.angle) % 90 == 0) & self.config.augment.rotate
        places = np.random.RandomState([self.config.train.seed, 2, step]).uniform(size=(count, 2))
        return poses._replace(zoom=np.where(sharp, 1, poses.zoom), offset=places)

    def batch(self, split: Split, rows: np.ndarray, poses: Poses, device: torch.device) -> Batch:
        scenes, side, fill = [split.scenes[row] for row in rows.tolist()], self.spec.size, self.config.augment.fill
        cuts = [crops.cut(scene, poses.select(slice(n, n + 1)), side, fill) for n, scene in enumerate(scenes)]
        images, classes = map(torch.stack, zip(*cuts, strict=True))
        moments = torch.from_numpy(np.stack([scene.moments for scene in scenes])).float()
        if poses.gain is not None:
            images = torch.lerp(
                moments[:, 0, :, None, None], images, torch.tensor(poses.gain).float().view(-1, 1, 1, 1)
            )
        classes = classes.masked_fill(classes < 0, IGNORED)
        return Batch(*(augment.send(tensor, device) for tensor in (images, classes, moments)))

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
        chances = outputs.softmax(1) * (targets != IGNORED)[:, None]
        truth = targets[:, None] == torch.arange(outputs.shape[1], device=targets.device)[:, None, None]
        sums = over_ranks(torch.stack([2 * (chances * truth).sum((0, 2, 3)), (chances + truth).sum((0, 2, 3))]))
        return self.losses(outputs, targets) + 1 - ((sums[0] + 1) / (sums[1] + 1))[self._foreground].mean()

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        count, pairs = outputs.shape[1], targets * outputs.shape[1] + outputs.max(1).indices
        return torch.bincount(pairs[targets != IGNORED], minlength=count**2).view(1, count, count)

    def confusion(self, records: np.ndarray) -> np.ndarray:
        return records.sum(0)

    def figures(self, records: np.ndarray) -> Figures:
        """Pooled over pixels. A class that is neither there nor predicted has no score, and is not averaged."""
        counts, names = self.confusion(records), self.spec.classes
        both, either = np.diag(counts).tolist(), (counts.sum(0) + counts.sum(1)).tolist()
        seen = [(name, hits, total) for name, hits, total in zip(names, both, either, strict=True) if total]
        by_class = {
            "dice": {name: 200 * hits / total for name, hits, total in seen},
            "iou": {name: 100 * hits / (total - hits) for name, hits, total in seen},
        }
        averaged = [name for name in names[self._foreground] if name in by_class["dice"]]
        means = {key: fmean([scores[name] for name in averaged] or [100]) for key, scores in by_class.items()}
        return means | {f"{key}_by_class": scores for key, scores in by_class.items()}

    def badness(self, figures: Figures, train: Split) -> float:
        return -figures["dice"]
