"""The mean absolute error and R². A record is an image's true number and its predicted number."""

import numpy as np

from filtra_cli.tasks.info import Metrics


def regression_metrics(records: np.ndarray) -> Metrics:
    """R² is `None` if all the true numbers are equal."""
    true, predicted = records.T
    errors = predicted - true
    r2 = None
    if np.ptp(true):
        r2 = float(1 - np.square(errors).mean() / true.var())
    return {"mae": float(np.abs(errors).mean()), "r2": r2}
