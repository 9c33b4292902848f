"""What would make a score mislead: copies, divided groups, and rare or absent classes."""

import re
from collections import Counter
from collections.abc import Sequence

from filtra_cli.data.sources.base import Source, Untrainable
from filtra_cli.data.sources.layout import SPLITS
from filtra_cli.data.survey.splits import Assignment, Bonds, rare_classes
from filtra_cli.notices import some


def _homes(source: Source) -> dict[str, str]:
    return {key: split for split in SPLITS for key in source.part(split)}


def group_bonds(source: Source) -> Bonds:
    """The keys of each group, once it is known that the data's own splits divide none."""
    members: dict[str, list[str]] = {}
    for key, group in source.groups.items():
        members.setdefault(group, []).append(key)
    homes = _homes(source)
    for group, keys in members.items():
        if len(splits := sorted({homes[key] for key in keys})) > 1:
            raise Untrainable(
                f"The group '{group}' has pictures in {' and in '.join(splits)}, so a score would flatter. Mend the "
                "splits; or drop one of the two with --split-column none or --group-column none."
            )
    return list(members.values())


def copy_notices(source: Source, copies: Bonds) -> list[str]:
    homes, labels = _homes(source), source.everything()

    def example(keys: Sequence[str], by: dict[str, str]) -> str:
        other = next((key for key in keys if by[key] != by[keys[0]]), keys[1])
        return f"such as {source.name(keys[0])} and {source.name(other)}"

    notices = []
    if copies:
        notices.append(
            f"{sum(map(len, copies)):,} pictures are exact copies, perhaps turned or mirrored, in {len(copies):,} "
            f"set(s), {example(copies[0], homes)}. Where we split the data, duplicates stay on one side."
        )
    for by, fault in ((homes, "cross your own splits, which flatters the scores"), (labels, "disagree on their label")):
        if sets := [keys for keys in copies if len({by[key] for key in keys}) > 1]:
            notices.append(f"{len(sets):,} set(s) of copies {fault}, {example(sets[0], by)}.")
    return notices


def class_notices(source: Source, assignment: Assignment) -> list[str]:
    """Refuse training images of one class, and tell of classes that are rare, or absent from a split."""
    labels, classes = source.everything(), source.classes()
    train, test = (Counter(labels[key] for key in assignment[split]) for split in ("train", "test"))
    absent = [f"'{name}'" for name in classes if name not in train]
    if len(train) < 2:
        remedy = f"Add some of {some(absent)}." if absent else "Add another, give --labels, or pass --task direction."
        raise Untrainable(f"The training images of {source.config.path} have only one class, '{min(train)}'. {remedy}")
    notices = [f"No training image has the class {some(absent)}, so it cannot be learned."] if absent else []
    if untested := [f"'{name}'" for name in classes if name not in test]:
        notices.append(f"No test image has the class {some(untested)}, so the scores say nothing of it.")
    if rare_classes(train.elements()):
        (largest, most), *_, (rarest, least) = train.most_common()
        notices.append(
            f"The classes are imbalanced: '{largest}' has {most:,} training images and the rare '{rarest}' {least:,}. "
            "Judge by the balanced accuracy. Unless train.balance is never, classes are drawn equally often, and "
            "any choice of checkpoint goes by that score."
        )
    if len({name.casefold() for name in classes}) < len(classes):
        notices.append("Some classes differ only in their capital letters, and are kept apart.")
    if len(classes) > 10 and all(re.fullmatch(r"[-+]?[0-9]+([.,][0-9]*)?", name) for name in classes):
        notices.append(f"Each of the {len(classes):,} numbers is a class. If they are amounts, pass --task regress.")
    return notices
