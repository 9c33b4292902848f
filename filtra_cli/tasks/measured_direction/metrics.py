"""The mean and median angle error. A record is an image's error, true angle and predicted angle, in degrees."""

import numpy as np

from filtra_cli.tasks.info import Metrics


def angle_metrics(records: np.ndarray) -> Metrics:
    errors = records[:, 0]
    return {"angle_error_deg": float(errors.mean()), "angle_error_median_deg": float(np.median(errors))}
