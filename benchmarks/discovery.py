"""How time and memory of discovery and splitting grow with the number of images. Each size runs in its own process.

Every patient has a folder of ten tiny images with the same ten names, which is the hard case for matching names.
The pass that decodes each image is left out: `loading.py` measures that.

Usage: python benchmarks/discovery.py [COUNT COUNT]
"""

import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from typing import cast

import numpy as np

from filtra_cli.data.datasets.assigning import assign_splits
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.splitting.relations import RelationFinder
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of

DEFAULT_COUNTS = (10_000, 100_000)
CLASSES = 5
IMAGES_PER_PATIENT = 10
SIDE = 16  # the least at which overlaps are looked for


def _write_data(folder: Path, count: int) -> None:
    """`images/CLASS/PATIENT/N.pgm`, and a table that names each file by the end of its path."""
    generator = np.random.default_rng(0)
    lines = ["image,label,donor"]
    for number in range(count):
        patient, index = divmod(number, IMAGES_PER_PATIENT)
        label = f"class{patient % CLASSES}"
        path = folder / "images" / label / f"P{patient}" / f"{index}.pgm"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(f"P5 {SIDE} {SIDE} 255\n".encode() + generator.bytes(SIDE * SIDE))
        lines.append(f"P{patient}/{index}.pgm,{label},D{patient}")
    (folder / "labels.csv").write_text("\n".join(lines))


def _random_statistics(source: Source) -> DataStatistics:
    """What splitting needs of the decoded images, for random pixels: their hashes and descriptors."""
    generator = np.random.default_rng(0)
    keys = list(source.everything())
    _, image = next(source.read_images(keys[:1]))
    relation_finder = RelationFinder(source.config)
    for key in keys:
        relation_finder.add(key, replace(image, values=generator.integers(0, 256, (1, SIDE, SIDE), np.uint8)))
    hashes = {key: number for number, key in enumerate(keys)}
    return cast(DataStatistics, SimpleNamespace(hashes=hashes.copy, duplicates=[], relation_finder=relation_finder))


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _measure(folder: Path) -> dict[str, float]:
    """The processor seconds of each stage, and the megabytes by which all of them raise the peak memory."""
    results = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        start = time.process_time()
        yield
        results[f"{stage}, s"] = time.process_time() - start

    settings = {"task": "classify", "data.path": folder / "images"}
    folder_reader = labels_of(resolve("images", None, settings))
    table_reader = labels_of(resolve("images", None, settings | {"data.labels": folder / "labels.csv"}))
    megabytes_before = _peak_megabytes()
    with timed("discovering class folders"):
        open_source(folder_reader)
    with timed("discovering with a table"):
        source = open_source(table_reader)
    statistics = _random_statistics(source)
    with timed("splitting"):
        assign_splits(source, table_reader, statistics, None)
    results["added peak memory, MB"] = _peak_megabytes() - megabytes_before
    return results


def _measure_in_child(count: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("fork")) as child:
        _write_data(Path(folder), count)
        return child.submit(_measure, Path(folder)).result()


if __name__ == "__main__":
    small_count, large_count = map(int, sys.argv[1:] or DEFAULT_COUNTS)
    small = _measure_in_child(small_count)
    large = _measure_in_child(large_count)
    print(f"| | {small_count:,} images | {large_count:,} images | ratio |\n| --- | --- | --- | --- |")
    for name in small:
        print(f"| {name} | {small[name]:.2f} | {large[name]:.2f} | {large[name] / small[name]:.1f} |")
