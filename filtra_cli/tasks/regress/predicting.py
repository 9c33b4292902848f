"""The number of each image, in the labels' own units."""

from typing import final

import numpy as np

from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor


@final
class NumberPredictor(ImagePredictor):
    def rows(self, outputs: np.ndarray) -> list[Row]:
        return [{"value": value} for value in outputs[:, 0].tolist()]
