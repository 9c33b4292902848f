"""What `filtra inspect` does: describe a data set as training would see it."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli import files
from filtra_cli.config.schema import Config
from filtra_cli.data import datasets
from filtra_cli.data.datasets.assigning import assign_splits, divide_as_stored
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.base import Source, Untrainable
from filtra_cli.data.discovery.folders import FileSource
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.tasks.build import labels_of
from filtra_cli.tasks.direction.labels import Upright
from filtra_cli.tasks.labels import Labels

Splits = dict[str, list[str]]


def _channel_ranges(statistics: DataStatistics, channels: int) -> tuple[list[float | None], list[float | None]]:
    """Each channel's minimum and maximum over all images; `None` for a channel in which every pixel is missing."""
    minima = np.full(channels, np.inf)
    maxima = np.full(channels, -np.inf)
    for extent in statistics.extents(list(statistics.positions)):
        image_range = extent.per_channel(channels)
        minima = np.minimum(minima, image_range[0])
        maxima = np.maximum(maxima, image_range[1])
    return _finite_or_none(minima), _finite_or_none(maxima)


def _finite_or_none(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _size_range(statistics: DataStatistics, axis: str) -> list[int]:
    """The least and the greatest `height` or `width` of the images."""
    sizes = statistics.facts[axis]
    return [int(sizes.min()), int(sizes.max())]


def _try_splitting(source: Source, labels: Labels, statistics: DataStatistics) -> tuple[Splits, str | None]:
    """The splits that training would make, and why it would stop, if it would."""
    splits: Splits = {}
    try:
        if source.fixed_spec:
            splits = divide_as_stored(source, labels, source.fixed_spec)
        else:
            splits, _ = assign_splits(source, labels, statistics, None)
        source.warn(*labels.audit(source, splits))
    except Untrainable as error:
        return splits, str(error)
    return splits, None


def _require_no_input(path: Path, source: Source) -> None:
    """Refuse to write over one of the data's own files, even with --overwrite."""
    inputs = [*source.files(), *filter(None, (source.config.path, source.config.labels))]
    if path.exists() and any(os.path.exists(name) and path.samefile(name) for name in inputs):
        raise InputError(f"{path} is one of the images or their labels. Choose another name.")


def _write_manifest(path: Path, source: Source, labels: Labels, splits: Splits, overwrite: bool) -> None:
    """Each image has the split that training gives it. One that is left out or cut up keeps the data's own."""
    if not isinstance(source, FileSource):
        raise InputError(f"A manifest lists image files, and {source.config.path} holds arrays. Drop --manifest.")
    split_by_key = {key: split for split, keys in splits.items() for key in keys}
    samples = []
    for key, sample in source.rows.items():
        split = split_by_key.get(key, sample.split)
        group = source.groups.get(key, sample.group)
        samples.append(sample._replace(label=labels.manifest_cell(sample.label), split=split, group=group))
    with files.writing_output(path, overwrite) as staged:
        manifest.write(staged, path.parent, samples, source.root, labels.manifest_heading())


def inspect(
    config: Config, sheet: Path | None = None, manifest_path: Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """What `filtra inspect --json` prints. It also draws a contact `sheet` and writes a manifest, if asked to.

    An unreadable file and ambiguous labels are errors. Data that cannot be learned from has a `refusal`.
    """
    labels = labels_of(config)
    counted = labels.counted.replace("images", "pictures")  # the JSON keeps its released word
    label_refusal = None
    try:
        source = open_source(labels)
    except Untrainable as error:
        label_refusal = str(error)
        labels = Upright(labels.config)  # needs no labels, so the images can still be described
        source = open_source(labels)

    for output in filter(None, (sheet, manifest_path)):
        _require_no_input(output, source)
        files.require_replaceable(output, overwrite)

    keys = list(source.everything())
    source.samples = True
    statistics = DataStatistics(source, keys)
    splits, split_refusal = _try_splitting(source, labels, statistics)
    train_keys = splits["train"] if splits else keys
    spec, class_sizes, _, task_facts = datasets.describe(statistics, labels, train_keys)
    spec = replace(source.fixed_spec or spec, classes=spec.classes)
    minima, maxima = _channel_ranges(statistics, spec.channels)
    facts: dict[str, Any] = {
        "task": config.task,
        "counted": counted,
        "samples": len(keys),
        "channels": spec.channels,
        "size": spec.size,
        "height": _size_range(statistics, "height"),
        "width": _size_range(statistics, "width"),
        "classes": class_sizes,
        "splits": {name: len(members) for name, members in splits.items()},
        "minimum": minima,
        "maximum": maxima,
        "scaling": asdict(spec.scaling),
        "duplicates": [[source.name(key) for key in copies] for copies in statistics.duplicates],
        "skipped": [{"path": path, "reason": reason} for path, reason in source.skipped.items()],
        "notices": source.warnings,
        "refusal": label_refusal or split_refusal,
    }
    areas = source.apply_split(splits)
    if areas:
        facts["areas"] = areas
    facts |= task_facts

    if manifest_path is not None:
        _write_manifest(manifest_path, source, labels, splits, overwrite)
        facts["manifest"] = str(manifest_path)
    if sheet is not None:
        with files.writing_output(sheet, overwrite) as staged:
            labels.draw(source, spec, staged)
        facts["out"] = str(sheet)
    return facts
