"""Predicting on new pictures."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.data.pixels import fitting
from filtra_cli.data.readers import Picture
from filtra_cli.data.sources.arrays import image_arrays, pictures_in
from filtra_cli.data.sources.listing import find_pictures, skip_notices
from filtra_cli.errors import InputError
from filtra_cli.inference.scoring import NotFinite
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.notices import Notes, notify
from filtra_cli.tasks import task_of


def list_inputs(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the pictures in and below the folders named. What else is there is told of."""
    found, skipped = [], dict[str, str]()
    for path in map(Path.expanduser, paths):
        if not path.exists():
            raise InputError(f"There is no file or folder at {path}.")
        inside = list(find_pictures(path, skipped)) if path.is_dir() else [path]
        if not inside:
            raise InputError(" ".join([f"There are no images in {path}.", *skip_notices(skipped)]))
        found += inside
    notify(*skip_notices(skipped))
    return found


def read_inputs(paths: Sequence[Path], network: Network) -> Iterator[Picture]:
    """The pictures of files and arrays, as the network's run reads them. Their notes are told at the end."""
    config, spec, notes = network.config.data, network.spec, Notes()
    for path in paths:
        if path.suffix.lower() == ".npz":
            pictures = chain.from_iterable(pictures_in(array, config, spec) for array in image_arrays(path).values())
        else:
            pictures = chain([fitting.read(path, config, spec)])
        for picture in pictures:
            yield picture
            notes.add(picture.name, picture.notes)
    notify(*notes.lines())


def fitted_inputs(paths: Sequence[Path], network: Network) -> Iterator[tuple[str, np.ndarray]]:
    return ((picture.name, fitting.fit(picture, network.spec)) for picture in read_inputs(paths, network))


@torch.no_grad()
@true_float32()
def predict(network: Network, paths: Sequence[Path]) -> list[dict[str, Any]]:
    """For each picture its `path`, with what the task says of it."""
    task, results = task_of(network), list[dict[str, Any]]()
    total = None if any(path.suffix.lower() == ".npz" for path in paths) else len(paths)
    items = (
        item for item in tqdm(fitted_inputs(paths, network), "predicting", total, False, unit="image", disable=None)
    )
    while batch := list(islice(items, network.config.train.batch_size)):
        names, rows = zip(*batch, strict=True)
        outputs = network(fitting.to_unit(np.stack(rows)).to(network.preprocess.mean.device)).cpu().double()
        if not outputs.isfinite().all():
            raise NotFinite("The network's output is NaN or infinite.")
        results += [{"path": name, **answer} for name, answer in zip(names, task.answers(outputs), strict=True)]
    return results
