"""The base of the tasks that give an answer for each pixel. They train on crops, and see whole images in tiles."""

import math
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.schema import Config
from filtra_cli.config.user_code import is_user_code
from filtra_cli.data import augment
from filtra_cli.data.augment import Transforms
from filtra_cli.data.batches import crops
from filtra_cli.data.cache.loaded import SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene, RotatedScene, Scenes, TrainingScene
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldSequential, FieldType
from filtra_cli.tasks.base import Batch, Task
from filtra_cli.tasks.registry import task_info

_MIN_AUTOMATIC_STEPS = 300  # in steps, since an epoch of crops may be very long or very short
_CROP_STREAM = 2  # keeps the crops' random numbers apart from the others that a run draws from its seed


class PixelTask(Task[SceneSplit]):
    """A subclass sets `labels_type`, `predictor_type` and `output`.

    It implements `describe`, `out_type`, `losses`, `evaluate_scene` and `metrics`.
    """

    per_pixel = True
    sample_noun = "crops"
    min_validation_images = 30

    @classmethod
    def check(cls, config: Config) -> None:
        if config.model.backbone != "unet" and not is_user_code(config.model.backbone):
            preset = task_info(config).recipes[0]
            raise InputError(f"This task needs model.backbone=unet. Use --preset {preset}, or `extends: {preset}`.")
        if config.model.mask or config.data.turn_test or config.augment.shift or config.data.centre_crop:
            raise InputError(
                "model.mask, data.turn_test, data.centre_crop and augment.shift do not apply to masks or objects."
            )

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        output = make.conv(source, self.out_type(make.group), 1, bias=True)
        return FieldSequential(OrderedDict(output=output))

    def epoch(self, split: SceneSplit, generator: np.random.RandomState) -> np.ndarray:
        return split.scenes.epoch(self.spec.size, self.config.augment.focus, generator)

    def automatic_epochs(self, steps_per_epoch: int) -> int:
        train = self.config.train
        epochs = min(train.auto_epochs, round(train.auto_steps / steps_per_epoch))
        return max(epochs, math.ceil(_MIN_AUTOMATIC_STEPS / steps_per_epoch))

    def training_transforms(self, count: int, step: int) -> Transforms:
        """The usual augmentation, with each crop's place as its `offset`.

        An offset is four numbers from 0 to 1. Two say where the crop lies in its image. The third chooses a labelled
        pixel for the crop to contain; it is NaN but for the fraction `augment.focus` of the crops. The fourth seeds an
        empty field; it is NaN but for another fraction, `augment.empty`.
        """
        transforms = super().training_transforms(count, step)
        # A quarter turn needs no interpolation. Without a zoom, such a crop is as sharp as a test image.
        is_quarter_turn = np.degrees(transforms.angle) % 90 == 0
        zoom = np.where(is_quarter_turn & self.config.augment.rotate, 1, transforms.zoom)

        generator = np.random.RandomState([self.config.train.seed, _CROP_STREAM, step])
        places = generator.uniform(size=(count, 2))
        focus_draws, pixel_draws = generator.uniform(size=(count, 2)).T
        focus_pixels = np.where(focus_draws < self.config.augment.focus, pixel_draws, np.nan)
        empty_seeds = np.where(focus_draws >= 1 - self.config.augment.empty, pixel_draws, np.nan)
        return transforms._replace(zoom=zoom, offset=np.column_stack([places, focus_pixels, empty_seeds]))

    def emptied(self, scene: TrainingScene, generator: np.random.RandomState) -> TrainingScene:
        """A scene like this one with nothing to find in it, for `augment.empty`; or else the scene itself."""
        return scene

    def batch(self, split: SceneSplit, rows: np.ndarray, transforms: Transforms, device: torch.device) -> Batch:
        scenes: list[TrainingScene] = [split.scenes[row] for row in rows.tolist()]
        for number, seed in enumerate(transforms.offset[:, 3]):
            if not np.isnan(seed):
                scenes[number] = self.emptied(scenes[number], np.random.RandomState(int(seed * 2**32)))
        images, pixel_labels = crops.cut(
            scenes, transforms, self.spec.size, self.config.augment.fill, device, self.inputs
        )
        moments = torch.from_numpy(np.stack([scene.moments for scene in scenes]))
        moments = augment.send(moments.float(), device)
        if transforms.gain is not None:
            # The contrast changes about the whole image's mean, not the crop's.
            images = augment.with_contrast(images, moments[:, 0, :, None, None], transforms.gain, self.inputs)
        return Batch(images, self.targets(pixel_labels, scenes, transforms), moments)

    def targets(self, pixel_labels: Tensor, scenes: Sequence[LabelledScene], transforms: Transforms) -> Tensor:
        """The loss's targets, from the stored labels, shaped (batch, y, x), of transformed crops of these scenes."""
        return pixel_labels

    def dummy_split(self, images: np.ndarray) -> SceneSplit:
        scenes = Scenes(self.spec)
        for image in images:
            mask = image[0] % len(self.spec.classes)
            scenes.append(Scaled(ImageData("", image), self.spec), mask)
        return SceneSplit(scenes, np.arange(len(images)))

    def evaluation_batches(self, split: SceneSplit) -> list[np.ndarray]:
        """One image at a time, since each has its own size."""
        return [np.array([row]) for row in range(len(split))]

    def evaluate_batch(
        self, network: Network, split: SceneSplit, rows: np.ndarray, transforms: Transforms
    ) -> tuple[float, np.ndarray]:
        scene: LabelledScene = split.scenes[int(rows[0])]
        degrees = round(math.degrees(transforms.angle[0]), 9)  # so that a quarter turn is exactly 90
        if degrees:
            scene = RotatedScene(scene, degrees, self.inputs)
        return self.evaluate_scene(network, scene, transforms)

    @abstractmethod
    def evaluate_scene(self, network: Network, scene: LabelledScene, transform: Transforms) -> tuple[float, np.ndarray]:
        """The loss of one whole image, and its record with a first axis of length 1.

        The scene's pixels have been rotated by `transform` already.
        """
