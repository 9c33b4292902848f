"""Writing a segmenter's masks for new pictures."""

import os
import re
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli import files
from filtra_cli.data import readers
from filtra_cli.data.batches.scenes import Scene
from filtra_cli.data.masks.writing import is_ours, write_mask
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.sources.layout import without_masks
from filtra_cli.data.sources.listing import stem
from filtra_cli.errors import InputError
from filtra_cli.inference.predicting import list_inputs, read_inputs
from filtra_cli.inference.scoring import NotFinite
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.notices import notify
from filtra_cli.tasks.tiles import tiled

Overlay = Callable[[Scaled, np.ndarray, Path], None]


@torch.no_grad()
@true_float32()
def segment(network: Network, scene: Scene) -> np.ndarray:
    """The class of each pixel."""
    classes = np.empty(scene.shape, np.uint8)
    for rows, cols, outputs in tiled(network, scene, progress=True):
        best = outputs[0].max(0)
        if not best.values.isfinite().all():
            raise NotFinite("The network's output is NaN or infinite.")
        classes[rows, cols] = best.indices.cpu().numpy()
    return classes


def _inputs(paths: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each file, with its path below the folder that it was found in. Masks, ours or the user's, are left out."""
    found: dict[Path, Path] = {}
    for path in map(Path.expanduser, paths):
        listed = list_inputs([path])
        if not path.is_dir():
            found.setdefault(path, Path(path.name))
            continue
        fresh = [file for file in listed if not (file.resolve().is_relative_to(out.resolve()) and is_ours(file))]
        images = without_masks(path, [file.relative_to(path).parts for file in fresh])
        if len(images) < len(listed):
            notify(f"Left out {len(listed) - len(images):,} mask(s) or overlay(s) in {path}.")
        found |= {path.joinpath(*parts): Path(*parts) for parts in images}
    if not found:
        raise InputError("There are no images here, only masks.")
    return found


class _Names:
    """Free names in the output folder. Case is ignored, as some file systems ignore it."""

    def __init__(self, out: Path, overlays: bool) -> None:
        self.out, self.overlays, self._taken = out, overlays, set[str]()

    def take(self, below: Path, name: str, ending: str) -> list[Path]:
        """The mask's path, and the overlay's if there is to be one."""
        for number in count(1):
            base = name if number == 1 else f"{name}-{number}"
            paths = [self.out / below / f"{base}{end}" for end in (ending, "-overlay.png")[: 1 + self.overlays]]
            if self._taken.isdisjoint(names := [str(path).casefold() for path in paths]):
                break
        self._taken.update(names)
        if foreign := [path for path in paths if os.path.lexists(path) and not is_ours(path)]:
            raise InputError(f"{foreign[0]} is there already, and filtra did not write it. Choose another --out.")
        return paths


def write_masks(network: Network, paths: Sequence[Path], out: Path, overlay: Overlay | None) -> list[dict[str, str]]:
    """For each picture its `path` and the `mask` written: a TIFF for a TIFF, and otherwise a PNG."""
    out, coding, results = out.expanduser(), network.spec.masks, []
    assert coding is not None
    inputs, names, targets = _inputs(paths, out), _Names(out, overlay is not None), {}
    for path, below in inputs.items():  # every name is settled before any file is written
        if path.suffix.lower() != ".npz":
            ending = ".tif" if readers.reader_for(path) == "tiff" else ".png"
            targets[str(path)] = names.take(below.parent, stem(below.name), ending)
    for picture in tqdm(read_inputs(list(inputs), network), "predicting", len(targets) or None, False, disable=None):
        row_name = re.sub(r"\W+", "-", Path(picture.name).name).strip("-")
        mask, *drawn = map(files.prepare_output, targets.get(picture.name) or names.take(Path(), row_name, ".png"))
        scaled = Scaled(picture, network.spec)
        classes = segment(network, scaled)
        write_mask(mask, classes, coding, picture.place)
        results.append({"path": picture.name, "mask": str(mask)})
        if overlay is not None:
            overlay(scaled, classes, drawn[0])
            results[-1]["overlay"] = str(drawn[0])
    return results
