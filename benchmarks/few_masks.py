"""Lays out a folder with ten of a segmenter's training images and all of its test images, as links.

Usage: python benchmarks/few_masks.py RUN FOLDER SEED
"""

import sys
from pathlib import Path

import numpy as np

from filtra_cli.data.datasets import open_source
from filtra_cli.data.discovery.pairs import PairSource
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.segment.labels import Masks

if __name__ == "__main__":
    run, folder, seed = RunFolder(Path(sys.argv[1])), Path(sys.argv[2]), int(sys.argv[3])
    source, split = open_source(Masks(run.read_config().data)), run.read_split()
    assert isinstance(source, PairSource) and split is not None
    chosen = {"train": np.random.RandomState(seed).permutation(split["train"])[:10].tolist(), "test": split["test"]}
    for name, keys in chosen.items():
        for role, paths in (
            ("images", source.paths),
            ("masks", {key: paths[0] for key, paths in source.mask_paths.items()}),
        ):
            (folder / name / role).mkdir(parents=True)
            for path in (Path(paths[key]) for key in keys):
                (folder / name / role / path.name).symlink_to(path)
