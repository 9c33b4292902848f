"""The unlabelled set. Its images are known by their content hash; a name serves only to report one."""

import os
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.cache.loaded import Dataset, FittedSplit, Split, UnlabelledSet
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.extents import Extent, extent_of
from filtra_cli.data.pixels.hashing import content_hash
from filtra_cli.data.splitting.fingerprints import read_into
from filtra_cli.data.splitting.relations import RelationFinder, relatives
from filtra_cli.data.tables import to_label
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.io.images import ImageData, is_single
from filtra_cli.messages import first_few
from filtra_cli.text import nfc

_MAX_NAMED_FAILURES = 50  # further unreadable files are only counted
_MAX_QUOTED_WARNINGS = 3  # in the error for a set that has no usable image, besides the summary
_REASON_BY_SPLIT = {"train": "labelled", "val": "in the validation set", "test": "in the test set"}


@final
class _Reader(Inputs):
    """Reads all of `data.unlabelled` when it is made.

    Attributes:
        images: The usable images, fitted to the spec.
        row_by_hash: Where each of those lies in `images`.
        hash_by_name: The hash of every image that was read, usable or not.
        left_out: How many images or files are not usable, by the reason.
        finder: Has each usable image, by its hash as text.
    """

    progress_title = "reading unlabelled images"

    def __init__(self, config: DataConfig, spec: DataSpec, split_by_hash: dict[int, str]) -> None:
        self.root = Path(config.unlabelled or "")
        if not os.path.lexists(self.root):
            raise InputError(f"There are no images at {self.root}. Give their place with --unlabelled.")
        self.row_by_hash: dict[int, int] = {}
        self.hash_by_name: dict[str, int] = {}
        self.left_out: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.finder = RelationFinder(config)
        self._split_by_hash = split_by_hash
        self._folder = self.root.parent if is_single(self.root) else self.root
        super().__init__([self.root], config, spec)
        no_images = DiskImages(0, (spec.channels, spec.size, spec.size), fitting.stored_type(spec))
        self.images = no_images.extended(self.each(self._usable_images, frames=True))

    def _warn(self, *messages: str) -> None:
        self.warnings += messages

    def _fail(self, path: Path, message: str) -> None:
        self.failed.append(path)
        self.left_out["unreadable"] += 1
        if len(self.failed) <= _MAX_NAMED_FAILURES:
            self.warnings.append(f"Skipped: {message}")

    def _name(self, image: ImageData) -> str:
        """Its path within the set, with `#N` for the Nth frame of a stack."""
        name = nfc(Path(os.path.relpath(image.name, self._folder)).as_posix())
        return f"{name}#{image.frame.number + 1}" if image.frame else name

    def _reason_to_leave_out(self, image_hash: int, extent: Extent) -> str | None:
        if image_hash in self._split_by_hash:
            return _REASON_BY_SPLIT[self._split_by_hash[image_hash]]
        if image_hash in self.row_by_hash:
            return "copies of others"
        if not (extent.high > extent.low).any():
            return "blank"
        return None

    def _usable_images(self, _: Path, images: Iterator[ImageData]) -> Iterator[np.ndarray]:
        for image in images:
            fitted = fitting.fit(image, self.spec)
            extent = extent_of(image)
            image_hash = content_hash(image, extent)
            self.hash_by_name[self._name(image)] = image_hash
            reason = self._reason_to_leave_out(image_hash, extent)
            if reason:
                self.left_out[reason] += 1
            else:
                self.row_by_hash[image_hash] = len(self.row_by_hash)
                self.finder.add(str(image_hash), image)
                yield fitted

    def leave_out_relatives(self, source: Source, held_out: list[str]) -> None:
        """Drop the images that are related to these validation and test images, as a near copy of one is."""
        prefix = "/"  # no hash starts with a slash
        read_into(self.finder, source, held_out, prefix)
        keys = [prefix + key for key in held_out]
        all_keys = [*keys, *map(str, self.row_by_hash)]
        for key in relatives(keys, self.finder.among(all_keys, len(all_keys)).links()).difference(keys):
            del self.row_by_hash[int(key)]
            self.left_out["related to held-out images"] += 1


def _new_labels(reader: _Reader, classes: tuple[str, ...]) -> dict[int, str]:
    """The labels in `data.more_labels` by hash, in the order of the hashes."""
    label_by_name = to_label.read(reader.config, list(reader.hash_by_name), classes, reader.warnings)
    labels: dict[int, str] = {}
    unused = []
    for name, label in label_by_name.items():
        image_hash = reader.hash_by_name[name]
        if image_hash not in reader.row_by_hash:
            unused.append(name)
        elif labels.setdefault(image_hash, label) != label:
            raise InputError(f"{reader.config.more_labels} gives {name} and a copy of it different labels. Keep one.")
    if unused:
        reader.warnings.append(f"{len(unused):,} label(s) are of images that are not in the pool: {first_few(unused)}.")
    return dict(sorted(labels.items()))


def _extended(train: Split, reader: _Reader, labels: dict[int, str], classes: tuple[str, ...]) -> FittedSplit:
    """The training split, followed by the newly labelled images."""
    assert isinstance(train, FittedSplit)
    assert isinstance(train.images, DiskImages)
    rows = np.array([reader.row_by_hash[image_hash] for image_hash in labels], np.int64)
    new_classes = np.array([classes.index(label) for label in labels.values()], np.int64)
    all_classes = np.append(train.labels, new_classes)
    groups = train.group_numbers()
    all_groups = np.append(groups, groups.max() + 1 + np.arange(len(rows)))
    return FittedSplit(train.images.extended(reader.images[rows]), all_classes, np.arange(len(all_classes)), all_groups)


def _unlabelled_set(reader: _Reader, labels: dict[int, str]) -> UnlabelledSet:
    """The usable images that still have no label. It is an error if there are none."""
    hashes = sorted(reader.row_by_hash.keys() - labels.keys())
    if not hashes:
        first_warnings = reader.warnings[:_MAX_QUOTED_WARNINGS]
        summary = reader.warnings[_MAX_QUOTED_WARNINGS:][-1:]
        raise InputError(" ".join([f"{reader.root} has no new image without a label.", *first_warnings, *summary]))
    name_by_hash = {image_hash: name for name, image_hash in reader.hash_by_name.items()}
    return UnlabelledSet(
        images=reader.images.select([reader.row_by_hash[image_hash] for image_hash in hashes]),
        names=[name_by_hash[image_hash] for image_hash in hashes],
        labelled={name_by_hash[image_hash]: label for image_hash, label in labels.items()},
        left_out=dict(reader.left_out),
        checksum=zlib.crc32(np.array(hashes, "<i8").tobytes()),
    )


def with_unlabelled(data: Dataset, source: Source) -> Dataset:
    """The data with `data.unlabelled`. Those images that `data.more_labels` labels join the training split."""
    config = source.config
    history = data.history
    if history is None or history.names:
        raise InputError("--unlabelled cannot tell which images this older run has seen. Train without --init.")
    reader = _Reader(config, data.spec, history.hashes)
    if not config.literal:
        reader.leave_out_relatives(source, data.assignment["val"] + data.assignment["test"])
    labels = _new_labels(reader, data.spec.classes) if config.more_labels else {}
    if reader.left_out:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in reader.left_out.items())
        reader.warnings.append(f"Kept {reader.left_out.total():,} image(s) or file(s) out of the pool: {reasons}.")
    unlabelled = _unlabelled_set(reader, labels)

    new_classes = sorted(set(labels.values()) - set(data.spec.classes))
    if new_classes:
        reader.warnings.append(
            f"{config.more_labels} adds the class(es) {first_few(new_classes, 12)}, which no test image has."
        )
    classes = (*data.spec.classes, *new_classes)
    return replace(
        data,
        spec=replace(data.spec, classes=classes),
        train=_extended(data.train, reader, labels, classes),
        warnings=data.warnings + reader.warnings,
        history=replace(history, pooled=history.pooled.union(reader.row_by_hash)),
        pool=unlabelled,
    )
