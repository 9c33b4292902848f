"""Class names that are spelt in several ways."""

from collections import Counter
from collections.abc import Iterable, Sequence

from filtra_cli import text
from filtra_cli.messages import first_few


def _folded(name: str) -> str:
    """A name without its case. A single letter keeps it, since `a` and `A` are two classes of characters."""
    return name if len(name) == 1 else name.casefold()


def usual_spellings(names: Iterable[str], warnings: list[str]) -> dict[str, str]:
    """For each name, the commonest of those that differ from it only in case. It adds to `warnings` if any do."""
    counts = Counter(names)
    usual: dict[str, str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], name)):
        usual.setdefault(_folded(name), name)
    spellings = {name: usual[_folded(name)] for name in counts}
    changes = [f"'{name}' as '{spelling}'" for name, spelling in sorted(spellings.items()) if name != spelling]
    if changes:
        warnings.append(f"Reading {first_few(changes)}. To keep them apart, add --set data.literal=true.")
    return spellings


def class_numbers(names: Iterable[str], classes: Sequence[str]) -> dict[str, int]:
    """The position among `classes` of each name that is one of them, in any case."""
    exact = {name: number for number, name in enumerate(classes)}
    folded = {_folded(name): number for name, number in exact.items()}
    return {name: exact.get(name, folded[_folded(name)]) for name in names if _folded(name) in folded}


def unescaped(cell: str) -> str:
    """A cell that we wrote, without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if cell == text.escape_formula(cell[1:]) else cell
