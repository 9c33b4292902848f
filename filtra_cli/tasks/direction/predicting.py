"""The angle by which each image is rotated from upright."""

from typing import final

import numpy as np

from filtra_cli.errors import NoAnswer
from filtra_cli.io.images import ImageData
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor
from filtra_cli.tasks.shared.angles import angles_of, has_direction


@final
class DirectionPredictor(ImagePredictor):
    def require_answerable(self, image: ImageData) -> None:
        inputs = InputFields(self.spec.inputs, len(image.values), self.config.data.y_axis)
        if not has_direction(image.values, inputs=inputs):
            raise NoAnswer(f"{image.name} is blank or symmetric, so it has no direction.")

    def rows(self, outputs: np.ndarray) -> list[Row]:
        return [{"angle_deg": angle} for angle in angles_of(outputs[:, 0], outputs[:, 1]).tolist()]
