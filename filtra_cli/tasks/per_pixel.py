"""The base of the tasks that give an answer for each pixel. They train on crops, and see whole images in tiles."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch

from filtra_cli.config.datasets import IGNORED
from filtra_cli.config.schema import Config
from filtra_cli.data.batches import augment, crops
from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.loaded import SceneSplit
from filtra_cli.data.batches.scenes import Scenes, StoredScene
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.readers import Picture
from filtra_cli.data.readers.raster import WHOLE
from filtra_cli.data.sources.inputs import Inputs
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.symmetry.planar import turn
from filtra_cli.tasks.base import Batch, Row, Task
from filtra_cli.tasks.outputs import Decoded, Files, Outputs, Wishes
from filtra_cli.tasks.tiles import tiled


class _TurnedScene:
    """A scene turned about its centre, in memory. What the turn brings into the frame is ignored."""

    def __init__(self, scene: StoredScene, degrees: float) -> None:
        classes = torch.from_numpy(scene.classes() + np.float32(1))[None, None]
        self._classes = (turn(classes, degrees, mode="nearest")[0, 0].long() - 1).numpy()
        self._classes[self._classes < 0] = IGNORED
        mean = scene.moments[0].astype(np.float32)[:, None, None]
        self._image = turn(torch.from_numpy(scene.window() - mean)[None], degrees)[0].numpy() + mean
        self.shape, self.moments = self._classes.shape, scene.moments

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._image[:, rows, cols]

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._classes[rows, cols]


class PixelTask(Task[SceneSplit]):
    taken = "crops"
    enough_to_choose = 30

    @classmethod
    def check(cls, config: Config) -> None:
        if config.model.backbone != "unet":
            raise InputError("Segmenting needs model.backbone=unet. Use --preset segment, or `extends: segment`.")
        if config.model.mask or config.data.turn_test or config.augment.shift or config.data.centre_crop:
            raise InputError(
                "model.mask, data.turn_test, data.centre_crop and augment.shift do not apply to a segmenter."
            )

    def epoch(self, split: SceneSplit, generator: np.random.RandomState) -> np.ndarray:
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

    def batch(self, split: SceneSplit, rows: np.ndarray, poses: Poses, device: torch.device) -> Batch:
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

    def stand_in(self, images: np.ndarray) -> SceneSplit:
        scenes = Scenes(self.spec)
        for image in images:
            scenes.append(Scaled(Picture("", image), self.spec), image[0] % len(self.spec.classes))
        return SceneSplit(scenes, np.arange(len(images)))

    def pieces(self, split: SceneSplit) -> list[np.ndarray]:
        return list(np.arange(len(split))[:, None])

    def scored(self, network: Network, split: SceneSplit, rows: np.ndarray, poses: Poses) -> tuple[float, np.ndarray]:
        stored, degrees = split.scenes[int(rows[0])], round(math.degrees(poses.angle[0]), 9)
        scene = _TurnedScene(stored, degrees) if degrees else stored
        loss, records = 0.0, []
        for down, across, outputs in tiled(network, scene):
            targets, outputs = (
                torch.from_numpy(scene.classes(down, across).astype(np.int64))[None],
                outputs.cpu().contiguous(),
            )
            loss += self.losses(outputs, targets).item() * targets.numel() / math.prod(scene.shape)
            records.append(self.records(outputs, targets).numpy())
        return loss, np.sum(records, 0)

    @abstractmethod
    def decode(self, network: Network, scaled: Scaled, wishes: Wishes) -> Decoded:
        """All that is said of one picture."""

    @abstractmethod
    def write(self, frames: list[Decoded], files: Files) -> Row:
        """Write what is wished for of a picture, or of all the frames of a stack."""

    def predict(self, network: Network, inputs: Inputs, wishes: Wishes) -> Iterator[Row]:
        outputs = Outputs(inputs, wishes)

        def work(path: Path, pictures: Iterator[Picture]) -> Iterator[Row]:
            for name, group in groupby(pictures, attrgetter("name")):
                frames = [self.decode(network, Scaled(picture, self.spec), wishes) for picture in group]
                yield {"path": name, **self.write(frames, outputs.of(path, name, frames[0]))}

        return inputs.each(work, frames=True)
