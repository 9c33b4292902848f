"""Saving the arrays that `filtra_cli.train` is given."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from filtra_cli import files
from filtra_cli.errors import InputError, first_line


def _as_array(name: str, values: Any) -> np.ndarray:
    """An array of numbers or of text, which can be loaded without pickle."""
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"data['{name}'] is no array; do its images differ in size? ({first_line(error)})") from error
    if array.dtype != object:
        return array
    if all(isinstance(item, str) for item in array.flat):  # as pandas holds text
        return array.astype(str)
    raise InputError(f"data['{name}'] must hold only numbers or only text, with no missing value.")


def save_arrays(arrays: Mapping[str, Any], path: Path) -> None:
    """Write NumPy arrays, tensors or lists to an `.npz` file."""
    checked: dict[str, Any] = {str(name): _as_array(name, values) for name, values in arrays.items()}
    with files.replacing(path) as staged:
        np.savez(staged, **checked)
