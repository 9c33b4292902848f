"""Predicting on new pictures."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data import pixels
from filtra_cli.data.arrays import fitted_rows, image_arrays
from filtra_cli.data.folders import find_pictures
from filtra_cli.errors import InputError
from filtra_cli.inference.scoring import NotFinite
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks import task_of


def fitted_inputs(paths: Sequence[Path], spec: DataSpec) -> Iterator[tuple[str, np.ndarray]]:
    for path in paths:
        if path.suffix.lower() == ".npz":
            for array in image_arrays(path).values():
                for number, row in enumerate(fitted_rows(array, spec)):
                    yield f"{path}:{array.name}[{number}]", row
        else:
            yield str(path), pixels.fit(pixels.read_picture(path)[None], spec.channels, spec.size, path)[0]


def list_inputs(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the pictures in and below the folders named."""
    found = []
    for path in map(Path.expanduser, paths):
        if not path.exists():
            raise InputError(f"There is no file or folder at {path}.")
        inside = list(find_pictures(path)) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"There are no images in {path}.")
        found += inside
    return found


@torch.no_grad()
@true_float32()
def predict(network: Network, paths: Sequence[Path]) -> list[dict[str, Any]]:
    """For each picture its `path`, with what the task says of it."""
    spec, task, results = network.spec, task_of(network), list[dict[str, Any]]()
    total = None if any(path.suffix.lower() == ".npz" for path in paths) else len(paths)
    items = (item for item in tqdm(fitted_inputs(paths, spec), "predicting", total, False, unit="image", disable=None))
    while batch := list(islice(items, network.config.train.batch_size)):
        names, rows = zip(*batch, strict=True)
        outputs = network(pixels.to_unit(np.stack(rows)).to(network.preprocess.mean.device)).cpu().double()
        if not outputs.isfinite().all():
            raise NotFinite("The network's output is NaN or infinite.")
        results += [{"path": name, **answer} for name, answer in zip(names, task.answers(outputs), strict=True)]
    return results
