"""The angle by which each image is rotated from upright."""

from typing import final

import numpy as np

from filtra_cli.io.images import ImageData
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor
from filtra_cli.tasks.shared.angles import angles_of, has_direction


@final
class DirectionPredictor(ImagePredictor):
    def has_answer(self, image: ImageData) -> bool:
        return has_direction(image.values)

    def rows(self, outputs: np.ndarray) -> list[Row]:
        return [{"angle_deg": angle} for angle in angles_of(outputs[:, 0], outputs[:, 1]).tolist()]
