"""Lays out a folder with ten of a segmenter's training images and all of its test images, as links.

Usage: python benchmarks/few_masks.py RUN FOLDER SEED
"""

import sys
from pathlib import Path

import numpy as np

from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery.pairs import PairSource
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.segment.labels import Masks

TRAINING_IMAGES = 10


def _link_into(folder: Path, files: list[Path]) -> None:
    folder.mkdir(parents=True)
    for file in files:
        (folder / file.name).symlink_to(file)


def main(run: RunFolder, folder: Path, seed: int) -> None:
    source = open_source(Masks(run.read_config().data))
    split = run.read_split()
    if not isinstance(source, PairSource) or split is None:
        raise SystemExit(f"{run.path} was not trained on a folder of images and masks.")
    shuffled = np.random.RandomState(seed).permutation(split["train"]).tolist()
    chosen = {"train": shuffled[:TRAINING_IMAGES], "test": split["test"]}
    for split_name, keys in chosen.items():
        _link_into(folder / split_name / "images", [Path(source.paths[key]) for key in keys])
        _link_into(
            folder / split_name / "masks", [source.root.joinpath(*source.rows[key].label_files[0]) for key in keys]
        )


if __name__ == "__main__":
    main(RunFolder(Path(sys.argv[1])), Path(sys.argv[2]), int(sys.argv[3]))
