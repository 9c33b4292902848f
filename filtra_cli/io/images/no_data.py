"""Values that stand for "not measured"."""

import math

import numpy as np

# Signed and floating rasters often use these without declaring them.
_USUAL_NO_DATA = (-9999, -32768, -(2**31))
# Beyond this lie infinity, each floating type's extremes, and netCDF's fill value.
_LARGEST_MEASUREMENT = 1e30


def is_missing(values: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """Which values are NaN, infinite, the declared `no_data` or a usual one. None if their type allows none."""
    no_data_values: list[float] = []
    if no_data is not None and not math.isnan(no_data):
        no_data_values.append(no_data)
    if values.dtype.kind != "u":
        no_data_values.extend(_USUAL_NO_DATA)
    if values.dtype.kind == "i":
        no_data_values.append(np.iinfo(values.dtype).min)
    if not no_data_values:
        return None

    if values.dtype == np.float16:  # too narrow for the values above
        values = values.astype(np.float32)
    if values.dtype.kind == "f":
        missing = ~(np.abs(values) < _LARGEST_MEASUREMENT)  # negated, so that NaN counts
        convert = values.dtype.type
    else:
        missing = np.zeros(values.shape, bool)
        convert = float
    for value in no_data_values:
        if abs(value) < _LARGEST_MEASUREMENT:
            missing |= values == convert(value)
    return missing
