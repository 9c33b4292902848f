"""The classes of each image whose probabilities reach their thresholds."""

from typing import final

import numpy as np
from scipy import special

from filtra_cli.tasks.info import Row
from filtra_cli.tasks.multilabel.thresholds import thresholds_of
from filtra_cli.tasks.predictors import ImagePredictor


@final
class LabelSetPredictor(ImagePredictor):
    has_classes = True

    def rows(self, outputs: np.ndarray) -> list[Row]:
        classes = self.spec.classes
        thresholds = thresholds_of(self.spec)
        rows: list[Row] = []
        for probabilities in special.expit(outputs):
            labels = [classes[index] for index in np.flatnonzero(probabilities >= thresholds)]
            rows.append({"labels": labels, "probabilities": dict(zip(classes, probabilities.tolist(), strict=True))})
        return rows

    def rows_with_probabilities(self, outputs: np.ndarray) -> list[Row]:
        return self.rows(outputs)

    def export_metadata(self) -> dict[str, object]:
        return {"thresholds": thresholds_of(self.spec).tolist()}
