"""The angle of each image, in our convention and in that of the training table."""

from typing import final

from torch import Tensor

from filtra_cli.io.angles import reported
from filtra_cli.io.images import ImageData
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor
from filtra_cli.tasks.shared.angles import has_direction
from filtra_cli.tasks.shared.vector_task import angles


@final
class AnglePredictor(ImagePredictor):
    def has_answer(self, image: ImageData) -> bool:
        return has_direction(image.values, self.config.data.period)

    def rows(self, outputs: Tensor) -> list[Row]:
        degrees = angles(outputs, self.config.data.period).tolist()
        return [reported(angle, self.config.data) for angle in degrees]

    def export_metadata(self) -> dict[str, object]:
        return {"period": self.config.data.period}
