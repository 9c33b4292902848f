"""Which new images are related to ones that a network has seen: near copies, one patient's, or overlapping tiles.

A checkpoint holds only a hash of each image, which finds exact copies. For the rest, the run's own data is read again.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.fingerprints import read_into
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.relations import RelationFinder, relatives, sets_by_value
from filtra_cli.errors import InputError


class NewImages(NamedTuple):
    """Images that have been read once. `hashes` has each by its key, and `finder` has its descriptors."""

    source: Source
    hashes: dict[str, int]
    finder: RelationFinder

    @staticmethod
    def read(source: Source, keys: Sequence[str]) -> "NewImages":
        finder = RelationFinder(source.config)
        return NewImages(source, read_into(finder, source, keys), finder)


def _named_groups(source: Source, keys: Iterable[str], prefix: str = "") -> dict[str, str]:
    """The groups that a table or a manifest names. Only such a name means the same group in other data."""
    if not source.names_groups:
        return {}
    return {prefix + key: source.groups[key] for key in keys if key in source.groups}


def splits_of_relatives(
    new: NewImages, seen: dict[str, str], history: History, earlier_data: Sequence[LabelReader]
) -> dict[str, str]:
    """For each image that is new to the network, but is related to ones that it has seen, the earliest of their splits.

    Args:
        new: The earlier images are added to its finder.
        seen: The split of each of those that the history knows.
        earlier_data: The data of the runs that made the network.
    """
    source = new.source
    new_keys = new.hashes.keys() - seen.keys()
    if not earlier_data or not new_keys:
        return {}
    searched = dict(new.hashes)  # an earlier image joins the search unless a copy of it is there
    named_groups = _named_groups(source, new.hashes)
    known_splits = dict(seen)
    for number, reader in enumerate(earlier_data):
        prefix = f"/{number}/"  # no key starts with a slash
        try:
            earlier = open_source(reader)
            hashes = read_into(new.finder, earlier, list(earlier.everything()), prefix)
        except InputError:  # it has moved, or has gone
            continue
        searched_hashes = set(searched.values())
        searched |= {prefix + key: value for key, value in hashes.items() if value not in searched_hashes}
        named_groups |= _named_groups(earlier, hashes, prefix)
        splits = history.recognise(earlier, list(hashes), hashes)
        known_splits |= {prefix + key: split for key, split in splits.items()}
    if "train" not in known_splits.values():
        source.warn(
            f"The run's training images are not at {earlier_data[0].config.path}. So only their exact copies are "
            "known, and not near copies or other images of their patients."
        )
        return {}

    links = new.finder.among(list(searched), len(searched)).links()
    if not source.config.has_groups_off:
        links = [*links, *sets_by_value(named_groups), *sets_by_value(source.groups)]
    found: dict[str, str] = {}
    for split in reversed(SPLITS):  # so that an earlier split replaces a later one
        related = relatives((key for key in known_splits if known_splits[key] == split), links)
        found |= dict.fromkeys(sorted(related & new_keys), split)
    return found
