"""Which new images are related to ones that a network has seen: near copies, one patient's, or overlapping tiles.

A checkpoint holds only a hash of each image, which finds exact copies. For the rest, the run's own data is read again.
"""

from collections.abc import Sequence

from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.discovery.base import Area, Source, progress
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.pixels.hashing import content_hash
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.history import History, area_hashes
from filtra_cli.data.splitting.relations import RelationFinder, relatives, sets_by_value
from filtra_cli.errors import InputError


class _Comparison:
    """The images of several sources, in one search. Each source's keys get a prefix, which keeps them apart.

    Attributes:
        hashes: The content hash of each image in the search, by its prefixed key.
        groups: The group of each for which a table or a manifest names one.
    """

    def __init__(self, source: Source) -> None:
        self.finder = RelationFinder(source.config)
        self.hashes: dict[str, int] = {}
        self.groups: dict[str, str] = {}

    def add(self, source: Source, keys: Sequence[str], prefix: str) -> dict[str, int]:
        """Read these images, and return their hashes by their own keys. A copy of one that is there is passed over."""
        known_hashes = set(self.hashes.values())
        self.finder.areas |= {prefix + key: Area(prefix + image, box) for key, (image, box) in source.areas.items()}
        hashes = area_hashes(source, keys)
        read_keys = source.statistics_keys(keys)
        for position, image in progress(source.read_images(read_keys), len(read_keys)):
            key = read_keys[position]
            if key not in hashes:
                hashes[key] = content_hash(image, extent_of(image))
            if hashes[key] not in known_hashes:
                self.finder.add(prefix + key, image)
        self.hashes |= {prefix + key: value for key, value in hashes.items() if value not in known_hashes}
        if source.names_groups:
            self.groups |= {prefix + key: source.groups[key] for key in keys if key in source.groups}
        return hashes


def splits_of_relatives(
    source: Source, keys: Sequence[str], seen: dict[str, str], history: History, earlier_data: Sequence[LabelReader]
) -> dict[str, str]:
    """For each image that is new to the network, but is related to ones that it has seen, the earliest of their splits.

    Args:
        seen: The split of each of `keys` that the history knows.
        earlier_data: The data of the runs that made the network.
    """
    if not earlier_data or all(key in seen for key in keys):
        return {}
    comparison = _Comparison(source)
    comparison.add(source, keys, prefix="")
    known_splits = dict(seen)
    for number, reader in enumerate(earlier_data):
        prefix = f"/{number}/"  # no key starts with a slash
        try:
            earlier = open_source(reader)
            hashes = comparison.add(earlier, list(earlier.everything()), prefix)
        except InputError:  # it has moved, or has gone
            continue
        splits = history.recognise(earlier, list(hashes), hashes)
        known_splits |= {prefix + key: split for key, split in splits.items()}
    if "train" not in known_splits.values():
        source.warn(
            f"The run's training images are not at {earlier_data[0].config.path}. So only their exact copies are "
            "known, and not near copies or other images of their patients."
        )
        return {}

    links = comparison.finder.among(list(comparison.hashes), len(comparison.hashes)).links()
    if not source.config.has_groups_off:
        links = [*links, *sets_by_value(comparison.groups), *sets_by_value(source.groups)]
    new_keys = set(keys) - seen.keys()
    found: dict[str, str] = {}
    for split in reversed(SPLITS):  # so that an earlier split replaces a later one
        related = relatives((key for key in known_splits if known_splits[key] == split), links)
        found |= dict.fromkeys(sorted(related & new_keys), split)
    return found
