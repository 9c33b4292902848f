"""The pool: images without labels. They are known by their content, and a name serves only to report one."""

import os
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.cache.loaded import Dataset, FittedSplit, UnlabelledSet
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels import hashing as copies
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.tables import to_label
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.io.images import ImageData, is_single
from filtra_cli.messages import some
from filtra_cli.text import nfc

_MOST_NAMED = 50  # unreadable files
_KNOWN = {"train": "labelled", "val": "in the validation set", "test": "in the test set"}


class _Reader(Inputs):
    """Keeps the usable images in `images`. Each has a mark in `rows`, and `names` has the mark of every name."""

    doing = "reading unlabelled images"

    def __init__(self, config: DataConfig, spec: DataSpec, known: dict[int, str]) -> None:
        self.root, self.known, self.warnings = Path(config.unlabelled or ""), known, list[str]()
        self.rows, self.names, self.left_out = dict[int, int](), dict[str, int](), Counter[str]()
        if not os.path.lexists(self.root):
            raise InputError(f"There are no images at {self.root}. Give their place with --unlabelled.")
        super().__init__([self.root], config, spec)
        empty = DiskImages(0, (spec.channels, spec.size, spec.size), fitting.stored_type(spec))
        self.images = empty.extended(self.each(self._usable, frames=True))

    def _tell(self, *warnings: str) -> None:
        self.warnings += warnings

    def _fail(self, path: Path, message: str) -> None:
        self.failed.append(path)
        self.left_out["unreadable"] += 1
        self.warnings += [f"Skipped: {message}"] * (len(self.failed) <= _MOST_NAMED)

    def _usable(self, _: Path, images: Iterator[ImageData]) -> Iterator[np.ndarray]:
        for image in images:
            row, extent = fitting.fit(image, self.spec), extent_of(image)
            name = Path(os.path.relpath(image.name, self.root.parent if is_single(self.root) else self.root))
            frame = f"#{image.frame.number + 1}" if image.frame else ""
            self.names[nfc(name.as_posix()) + frame] = mark = copies.mark(image, extent)
            if mark in self.known:
                self.left_out[_KNOWN[self.known[mark]]] += 1
            elif mark in self.rows:
                self.left_out["copies of others"] += 1
            elif not (extent.high > extent.low).any():
                self.left_out["blank"] += 1
            else:
                self.rows[mark] = len(self.rows)
                yield row


def _labels_of(reader: _Reader, classes: tuple[str, ...]) -> dict[int, str]:
    """By mark, those in `data.more_labels`."""
    given = to_label.read(reader.config, list(reader.names), classes, reader.warnings)
    if unused := [name for name in given if reader.names[name] not in reader.rows]:
        reader.warnings.append(f"{len(unused):,} label(s) are of images that are not in the pool: {some(unused)}.")
    labels = dict[int, str]()
    for name in (name for name in given if name not in unused):
        if labels.setdefault(reader.names[name], given[name]) != given[name]:
            raise InputError(f"{reader.config.more_labels} gives {name} and a copy of it different labels. Keep one.")
    return dict(sorted(labels.items()))


def with_pool(data: Dataset, config: DataConfig) -> Dataset:
    """The data with `data.unlabelled`, of which those in `data.more_labels` join the training images."""
    train, history, spec = data.train, data.history, data.spec
    assert isinstance(train, FittedSplit) and isinstance(train.images, DiskImages)
    if history is None or history.names:
        raise InputError("--unlabelled cannot tell which images this older run has seen. Train without --init.")
    reader = _Reader(config, spec, history.marks)
    labels = _labels_of(reader, spec.classes) if config.more_labels else {}
    marks, names = sorted(reader.rows.keys() - labels.keys()), {mark: name for name, mark in reader.names.items()}
    if reader.left_out:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in reader.left_out.items())
        reader.warnings.append(f"Kept {reader.left_out.total():,} image(s) or file(s) out of the pool: {reasons}.")
    if not marks:
        said = " ".join(reader.warnings[:3] + reader.warnings[3:][-1:])
        raise InputError(f"{reader.root} has no new image without a label. {said}".strip())
    if new := sorted({*labels.values()} - {*spec.classes}):
        reader.warnings.append(f"{config.more_labels} adds the class(es) {some(new, 12)}, which no test image has.")
        spec = replace(spec, classes=(*spec.classes, *new))
    images = train.images.extended(reader.images[np.array([reader.rows[mark] for mark in labels], np.int64)])
    numbers = np.append(train.labels, np.array([*map(spec.classes.index, labels.values())], np.int64))
    pool = UnlabelledSet(
        reader.images.select([reader.rows[mark] for mark in marks]),
        [names[mark] for mark in marks],
        {names[mark]: label for mark, label in labels.items()},
        dict(reader.left_out),
        zlib.crc32(np.array(marks, "<i8").tobytes()),
    )
    return replace(
        data,
        spec=spec,
        train=FittedSplit(images, numbers, np.arange(len(numbers))),
        warnings=data.warnings + reader.warnings,
        history=replace(history, pooled=history.pooled.union(reader.rows)),
        pool=pool,
    )
