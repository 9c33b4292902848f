"""The angle of each image, in our convention and in that of the training table."""

from typing import final

import numpy as np

from filtra_cli.errors import NoAnswer
from filtra_cli.io.angles import reported
from filtra_cli.io.images import ImageData
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor
from filtra_cli.tasks.shared.angles import angles_of, has_direction


@final
class AnglePredictor(ImagePredictor):
    def require_answerable(self, image: ImageData) -> None:
        inputs = InputFields(self.spec.inputs, len(image.values), self.config.data.y_axis)
        if not has_direction(image.values, self.config.data.period, inputs=inputs):
            raise NoAnswer(f"{image.name} is blank or symmetric, so it has no direction.")

    def rows(self, outputs: np.ndarray) -> list[Row]:
        degrees = angles_of(outputs[:, 0], outputs[:, 1], self.config.data.period).tolist()
        return [reported(angle, self.config.data) for angle in degrees]

    def export_metadata(self) -> dict[str, object]:
        return {"period": self.config.data.period}
