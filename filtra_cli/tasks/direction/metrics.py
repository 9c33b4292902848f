"""The mean angle error. A record is an image's error in degrees."""

import numpy as np

from filtra_cli.tasks.info import Metrics


def angle_metrics(errors: np.ndarray) -> Metrics:
    return {"angle_error_deg": float(errors.mean())}
