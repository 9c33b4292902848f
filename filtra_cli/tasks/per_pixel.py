"""The base of the tasks that give an answer for each pixel. They train on crops, and see whole images in tiles."""

import math
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.schema import Config
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.batches import crops
from filtra_cli.data.cache.loaded import SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene, RotatedScene, Scenes
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.scaling import Scaled, scene_of
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldSequential, FieldType
from filtra_cli.tasks.base import Batch, Row, Task
from filtra_cli.tasks.outputs import Decoded, Files, Outputs, PredictOptions
from filtra_cli.tasks.registry import task_info


class PixelTask(Task[SceneSplit]):
    taken = "crops"
    enough_to_choose = 30
    plain = ".png"  # the ending of a mask whose image asks for no other

    @classmethod
    def check(cls, config: Config) -> None:
        if config.model.backbone != "unet":
            name = task_info(config).recipes[0]
            raise InputError(f"This task needs model.backbone=unet. Use --preset {name}, or `extends: {name}`.")
        if config.model.mask or config.data.turn_test or config.augment.shift or config.data.centre_crop:
            raise InputError(
                "model.mask, data.turn_test, data.centre_crop and augment.shift do not apply to masks or objects."
            )

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return FieldSequential(OrderedDict(output=make.conv(source, self.out_type(make.group), 1, bias=True)))

    def epoch(self, split: SceneSplit, generator: np.random.RandomState) -> np.ndarray:
        return split.scenes.epoch(self.spec.size, self.config.augment.focus, generator)

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        """An epoch may be very long or very short, so the least is 300 steps."""
        train = self.config.train
        return max(-(-300 // steps_per_epoch), min(train.auto_epochs, round(train.auto_steps / steps_per_epoch)))

    def training_transforms(self, count: int, step: int) -> Transforms:
        """A crop that needs no interpolation to turn is left unzoomed too, and so as sharp as a test image."""
        transforms = super().training_transforms(count, step)
        sharp = (np.degrees(transforms.angle) % 90 == 0) & self.config.augment.rotate
        places, spots = np.random.RandomState([self.config.train.seed, 2, step]).uniform(size=(2, count, 2))
        spot = np.where(spots[:, 0] < self.config.augment.focus, spots[:, 1], np.nan)
        return transforms._replace(zoom=np.where(sharp, 1, transforms.zoom), offset=np.column_stack([places, spot]))

    def batch(self, split: SceneSplit, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch:
        scenes, side, fill = [split.scenes[row] for row in rows.tolist()], self.spec.size, self.config.augment.fill
        images, classes = crops.cut(scenes, transforms, side, fill, device)
        moments = augment.send(torch.from_numpy(np.stack([scene.moments for scene in scenes])).float(), device)
        if transforms.gain is not None:
            gain = augment.send(torch.from_numpy(transforms.gain).float(), device)
            images = torch.lerp(moments[:, 0, :, None, None], images, gain.view(-1, 1, 1, 1))
        return Batch(images, self.targets(classes, scenes, transforms), moments)

    def targets(self, classes: Tensor, scenes: Sequence[LabelledScene], transforms: Transforms) -> Tensor:
        """What the loss needs to know of crops that were cut from these scenes in these poses."""
        return classes

    def stand_in(self, images: np.ndarray) -> SceneSplit:
        scenes = Scenes(self.spec)
        for image in images:
            scenes.append(Scaled(ImageData("", image), self.spec), image[0] % len(self.spec.classes))
        return SceneSplit(scenes, np.arange(len(images)))

    def pieces(self, split: SceneSplit) -> list[np.ndarray]:
        return list(np.arange(len(split))[:, None])

    def scored(
        self, network: Network, split: SceneSplit, rows: np.ndarray, transforms: Transforms
    ) -> tuple[float, np.ndarray]:
        stored, degrees = split.scenes[int(rows[0])], round(math.degrees(transforms.angle[0]), 9)
        return self.scored_scene(network, RotatedScene(stored, degrees) if degrees else stored, transforms)

    @abstractmethod
    def scored_scene(self, network: Network, scene: LabelledScene, pose: Transforms) -> tuple[float, np.ndarray]:
        """The loss and the record of a scene that lies in this pose."""

    @abstractmethod
    def decode(self, network: Network, scaled: Scaled, options: PredictOptions) -> Decoded:
        """All that is said of one image."""

    @abstractmethod
    def write(self, frames: list[Decoded], files: Files) -> Row:
        """Write what is wished for of an image, or of all the frames of a stack."""

    @abstractmethod
    def in_memory(self, frames: list[Decoded], mask: np.ndarray) -> Row:
        """The row that `write` would give, with the file's values for these of the frames' masks."""

    def answer(self, network: Network, image: Inputs, probabilities: bool) -> Row:
        def work(_: Path, images: Iterator[ImageData]) -> Iterator[Decoded]:
            options = PredictOptions(probabilities=probabilities)
            return (self.decode(network, scene_of(image_data, self.spec), options) for image_data in images)

        frames = list(image.each(work, frames=True, samples=True))
        stack, shape = frames[0].layout.frame.shape if frames[0].layout.frame else (), frames[0].mask.shape
        row = self.in_memory(frames, np.stack([frame.mask.window() for frame in frames]).reshape(*stack, *shape))
        if probability_map := [frame.probabilities.window() for frame in frames if frame.probabilities is not None]:
            row["probabilities"] = np.stack(probability_map).reshape(*stack, -1, *shape)
        return {"path": frames[0].layout.name, **row}

    def predict(self, network: Network, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        outputs = Outputs(inputs, options, self.plain)

        def work(path: Path, images: Iterator[ImageData]) -> Iterator[Row]:
            for name, group in groupby(images, attrgetter("name")):
                frames = [self.decode(network, scene_of(image, self.spec), options) for image in group]
                yield {"path": name, **self.write(frames, outputs.of(path, name, frames[0]))}

        return inputs.each(work, frames=True, samples=True)
