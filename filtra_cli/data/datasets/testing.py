"""The images on which a trained network is scored. Whatever it has learned from is left out."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import NamedTuple

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.loaded import FittedSplit, SceneSplit, Split
from filtra_cli.data.datasets.assigning import divide_as_stored, warn_of_left_out, warn_of_relatives
from filtra_cli.data.datasets.earlier import NewImages, splits_of_relatives
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.datasets.subsets import limited, load_split, select
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.pixels.matching import Matcher
from filtra_cli.data.splitting.history import USES, History, unseen
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError
from filtra_cli.messages import WarningLog


class Test(NamedTuple):
    """The images to score. `left_out` counts the others by the reason."""

    split: Split
    left_out: dict[str, int]
    warnings: list[str]


class OtherData(NamedTuple):
    """What is needed to score a network on other data than its own.

    Attributes:
        matcher: Brings each image to the training images, as `predict` does.
        earlier_data: The data of the runs that made the network.
        names_labels: Whether the user has named the labels. If not, they may still be the run's own.
    """

    matcher: Matcher | None = None
    earlier_data: Sequence[LabelReader] = ()
    names_labels: bool = False


def _holds_whole_run(assignment: Assignment, left_out: dict[str, list[str]]) -> bool:
    """Whether all of a run's training and validation images were found, so that this is its own data, moved."""
    return all(set(assignment[split]) <= set(left_out.get(split, ())) for split in ("train", "val"))


def _require_no_namesakes(source: Source, new_keys: list[str], assignment: Assignment) -> None:
    """Refuse to give a new image the label of one of the run's own, only because the two have one name."""
    own_names = {PurePosixPath(key).name for keys in assignment.values() for key in keys}
    for key in new_keys:
        if PurePosixPath(key).name in own_names:
            raise InputError(
                f"{source.name(key)} has the name of one of the run's images, but other pixels. So the run's labels, "
                f"{source.config.labels}, may not be its own. Name its labels with --labels, even if they are those."
            )


def _seen_or_related(
    new: NewImages, reader: LabelReader, assignment: Assignment | None, history: History, other: OtherData
) -> dict[str, str]:
    """The split of each image of other data that the network has seen, or that is related to one that it has."""
    seen = history.recognise(new.source, list(new.hashes), new.hashes)
    has_old_labels = reader.labels_file() and reader.labels_file() == history.reading.labels
    if has_old_labels and not other.names_labels and assignment:
        _require_no_namesakes(new.source, sorted(new.hashes.keys() - seen.keys()), assignment)
    related = splits_of_relatives(new, seen, history, other.earlier_data)
    warn_of_relatives(new.source, [key for key, split in related.items() if split in USES])
    return seen | related


def load_test(
    reader: LabelReader,
    spec: DataSpec,
    assignment: Assignment | None,
    history: History | None,
    other: OtherData | None = None,
) -> Test:
    """The run's own test images; or those that `other` data holds out, or else all of that."""
    source = open_source(reader)
    config = source.config
    labels = source.everything()
    declared_keys = list(source.part("test") or source.part("val"))
    if assignment and other is None:
        keys = assignment["test"]
    elif declared_keys:
        keys = declared_keys
    elif other is not None or history:
        keys = list(labels)
    else:
        keys = divide_as_stored(source, reader, spec)["test"]
    part = select(keys, labels, config)

    left_out: dict[str, list[str]] = {}
    if history is not None and source.fixed_spec is None:
        if other is None:
            seen = history.recognise(source, keys)
        else:
            seen = _seen_or_related(NewImages.read(source, keys), reader, assignment, history, other)
        keys, left_out = unseen(keys, seen)
        part = select(keys, labels, config)
    if assignment and _holds_whole_run(assignment, left_out):
        select(assignment["test"], labels, config)  # none of its test images may be missing

    warn_of_left_out(source, left_out, "the score")
    if other is not None and len(part) == len(labels):
        source.warn(f"{config.path} holds no images out, so all {len(labels):,} are scored.")
    if left_out and history is not None and history.names:
        source.warn("The run does not record its images' content, and its data has gone. They are known by name alone.")

    source.apply_split({"test": list(part)})
    if other is not None and source.fixed_spec is None:
        source.matcher = other.matcher
    subset = limited(part, reader, "test")
    image_warnings = WarningLog()
    split = load_split(source, reader, subset, spec, image_warnings)
    assert isinstance(split, FittedSplit | SceneSplit)
    split = replace(split, names=[source.name(key) for key in subset.part])
    left_out_counts = {USES[earlier_split]: len(keys) for earlier_split, keys in left_out.items()}
    source.warn(*image_warnings.lines())
    return Test(split, left_out_counts, source.warnings)
