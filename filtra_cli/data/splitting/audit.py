"""What would make a score mislead: copies, and divided groups."""

from collections.abc import Sequence

from filtra_cli.data.discovery.base import Part, Source, Untrainable
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.splits import RelatedGroups


def _homes(source: Source) -> dict[str, str]:
    return {key: split for split in SPLITS for key in source.part(split)}


def declared_groups(source: Source) -> RelatedGroups:
    """The keys of each group, once it is known that the data's own splits divide none."""
    members: dict[str, list[str]] = {}
    for key, group in source.groups.items():
        members.setdefault(group, []).append(key)
    homes = _homes(source)
    for group, keys in members.items():
        if len(splits := sorted({homes[key] for key in keys})) > 1:
            raise Untrainable(
                f"The group '{group}' has images in {' and in '.join(splits)}, so a score would be too high. "
                "Correct the splits; or drop one of the two with --split-column none or --group-column none."
            )
    return list(members.values())


def duplicate_warnings(source: Source, copies: RelatedGroups) -> list[str]:
    homes, labels = _homes(source), source.everything()

    def example(keys: Sequence[str], by: Part) -> str:
        other = next((key for key in keys if by[key] != by[keys[0]]), keys[1])
        return f"such as {source.name(keys[0])} and {source.name(other)}"

    warnings = []
    if copies:
        warnings.append(
            f"{sum(map(len, copies)):,} images are exact copies, perhaps rotated or flipped, in {len(copies):,} "
            f"set(s), {example(copies[0], homes)}. Where we split the data, duplicates stay on one side."
        )
    for by, fault in ((homes, "cross your own splits"), (labels, "disagree on their label")):
        if sets := [keys for keys in copies if len({by[key] for key in keys}) > 1]:
            warnings.append(f"{len(sets):,} set(s) of copies {fault}, {example(sets[0], by)}.")
    return warnings
