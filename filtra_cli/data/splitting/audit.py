"""Checks for what would make a score mislead: duplicates, and groups that cross the user's own splits."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from filtra_cli.data.discovery.base import Source, Untrainable
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.splits import RelatedGroups


def _declared_splits(source: Source) -> dict[str, str]:
    """By key, the split in which the data itself puts each image."""
    return {key: split for split in SPLITS for key in source.part(split)}


def declared_groups(source: Source) -> RelatedGroups:
    """The keys of each group that the data names. It is an error if the data's own splits divide one."""
    keys_by_group = defaultdict(list)
    for key, group in source.groups.items():
        keys_by_group[group].append(key)
    split_of = _declared_splits(source)
    for group, keys in keys_by_group.items():
        splits = sorted({split_of[key] for key in keys})
        if len(splits) > 1:
            raise Untrainable(
                f"The group '{group}' has images in {' and in '.join(splits)}, so a score would be too high. "
                "Correct the splits; or drop one of the two with --split-column none or --group-column none."
            )
    return list(keys_by_group.values())


def _example_pair(source: Source, keys: Sequence[str], value_of: Mapping[str, object]) -> str:
    """The names of the first key and another, if possible one with a different value."""
    first, *others = keys
    differing = [key for key in others if value_of[key] != value_of[first]]
    second = (differing or others)[0]
    return f"such as {source.name(first)} and {source.name(second)}"


def warn_of_duplicates(source: Source, duplicates: RelatedGroups) -> None:
    """Warn of exact copies, and of those among them that differ in their split or their label."""
    if not duplicates:
        return
    split_of = _declared_splits(source)
    source.warn(
        f"{sum(map(len, duplicates)):,} images are exact copies, perhaps rotated or flipped, in {len(duplicates):,} "
        f"set(s), {_example_pair(source, duplicates[0], split_of)}. "
        "Where we split the data, duplicates stay on one side."
    )
    for value_of, fault in ((split_of, "cross your own splits"), (source.everything(), "disagree on their label")):
        faulty = [keys for keys in duplicates if len({value_of[key] for key in keys}) > 1]
        if faulty:
            source.warn(f"{len(faulty):,} set(s) of copies {fault}, {_example_pair(source, faulty[0], value_of)}.")
