"""The most probable class of each image."""

from typing import final

import numpy as np
from scipy import special

from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor


@final
class ClassPredictor(ImagePredictor):
    has_classes = True

    def rows(self, outputs: np.ndarray) -> list[Row]:
        indices = outputs.argmax(1)
        probabilities = special.softmax(outputs, 1).max(1)
        return [
            {"label": self.spec.classes[index], "probability": probability}
            for index, probability in zip(indices.tolist(), probabilities.tolist(), strict=True)
        ]

    def rows_with_probabilities(self, outputs: np.ndarray) -> list[Row]:
        rows = self.rows(outputs)
        for row, probabilities in zip(rows, special.softmax(outputs, 1).tolist(), strict=True):
            row["probabilities"] = dict(zip(self.spec.classes, probabilities, strict=True))
        return rows
