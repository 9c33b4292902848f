"""Which images a network has met, known by their content, so that none that it learned from is ever tested."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.sources.base import Source, progress
from filtra_cli.data.sources.layout import SPLITS
from filtra_cli.data.survey import copies
from filtra_cli.data.survey.splits import Assignment
from filtra_cli.errors import InputError

USES = {"train": "used for training", "val": "used for validation"}
_READING = ("bands", "plane", "centre_crop", "dataset")


def marks_of(source: Source, keys: Sequence[str]) -> dict[str, int]:
    pictures = progress(source.pictures(keys), len(keys))
    return {keys[position]: copies.mark(picture, extent_of(picture)) for position, picture in pictures}


def _earlier(first: str | None, second: str | None) -> str | None:
    return min(filter(None, (first, second)), key=SPLITS.index, default=None)


@dataclass(frozen=True)
class History:
    """The first of the `SPLITS` that each image has been in, by its mark, through all the runs that made a network.

    The marks are of pictures read as `reading` says. `names` are the keys of images whose content is not known: those
    of a run of format 1 or 2, whose data has gone.
    """

    reading: DataConfig
    marks: dict[int, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)

    def recognise(self, source: Source, keys: Sequence[str], marks: dict[str, int] | None = None) -> dict[str, str]:
        """The split of each of these images that it knows. `marks` are theirs, if they are at hand."""
        config = source.config
        marks = marks_of(source, keys) if marks is None and self.marks else marks or {}
        other = replace(config, **{name: getattr(self.reading, name) for name in _READING})
        as_then: dict[str, int] = {}
        if other != config and self.marks:
            source.config = other
            with contextlib.suppress(InputError):  # files that cannot be read that way are other files
                as_then = marks_of(source, keys)
            source.config = config
        found = {
            key: _earlier(
                self.names.get(key), _earlier(self.marks.get(marks.get(key, -1)), self.marks.get(as_then.get(key, -1)))
            )
            for key in keys
        }
        return {key: split for key, split in found.items() if split}

    def with_split(self, marks: dict[str, int], assignment: Assignment) -> "History":
        known = dict(self.marks)
        for split, keys in assignment.items():
            for key in filter(marks.__contains__, keys):
                known[marks[key]] = _earlier(known.get(marks[key]), split) or split
        return replace(self, marks=known)

    def stored(self) -> dict[str, Any]:
        marks = {split: [mark for mark, own in self.marks.items() if own == split] for split in SPLITS}
        return {"names": self.names} | {
            split: torch.from_numpy(np.array(each, np.int64)) for split, each in marks.items()
        }

    @staticmethod
    def restored(stored: dict[str, Any], reading: DataConfig) -> "History":
        return History(reading, {mark: split for split in SPLITS for mark in stored[split].tolist()}, stored["names"])


def unseen(keys: Sequence[str], met: dict[str, str], split: str = "test") -> tuple[list[str], dict[str, list[str]]]:
    """Those keys that are fit for a split; and the others, by the earlier split that they have been in."""
    earlier = {use: [key for key in keys if met.get(key) == use] for use in SPLITS[: SPLITS.index(split)]}
    return [key for key in keys if met.get(key) not in earlier], {use: found for use, found in earlier.items() if found}
