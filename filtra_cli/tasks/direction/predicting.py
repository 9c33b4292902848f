"""The angle by which each image is rotated from upright."""

from typing import final

from torch import Tensor

from filtra_cli.io.images import ImageData
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor
from filtra_cli.tasks.shared.angles import has_direction
from filtra_cli.tasks.shared.vector_task import angles


@final
class DirectionPredictor(ImagePredictor):
    def has_answer(self, image: ImageData) -> bool:
        return has_direction(image.values)

    def rows(self, outputs: Tensor) -> list[Row]:
        return [{"angle_deg": angle} for angle in angles(outputs).tolist()]
