"""The most probable class of each image."""

from typing import final

from torch import Tensor

from filtra_cli.tasks.info import Row
from filtra_cli.tasks.predictors import ImagePredictor


@final
class ClassPredictor(ImagePredictor):
    def rows(self, outputs: Tensor) -> list[Row]:
        probabilities, indices = outputs.softmax(1).max(1)
        return [
            {"label": self.spec.classes[index], "probability": probability}
            for index, probability in zip(indices.tolist(), probabilities.tolist(), strict=True)
        ]
