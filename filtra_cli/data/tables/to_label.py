"""to-label.csv: written with an empty `label` column, and read again once the user has filled that in."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from filtra_cli import files, text
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.tables.cells import read_table
from filtra_cli.messages import some

NAME = "to-label.csv"
_HEADER = ("path", "label", "guess", "probability")


def write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """A path that starts as a formula does gets a `./`, and so stays a path."""
    safe = ([name if text.no_formula(str(name)) == name else f"./{name}", *rest] for name, *rest in rows)
    text.write_csv(table := io.StringIO(), _HEADER, safe)
    files.write_text(path, table.getvalue())


def is_ours(path: Path, encoding: str | None = None) -> bool:
    try:
        return any({*_HEADER} <= {cell.lower() for cell in row.cells} for row in read_table(path, encoding).rows[:5])
    except InputError:  # whoever reads it next says why
        return False


def may_replace(path: Path) -> bool:
    """Only a table that has no labels, and still has our columns."""
    if not path.exists():
        return True
    header, *rows = [row.cells for row in read_table(path).rows] if is_ours(path) else [[]]
    return header == [*_HEADER] and not any(cells[1] for cells in rows)


def read(config: DataConfig, known: list[str], classes: Sequence[str], warnings: list[str]) -> dict[str, str]:
    """The label of each of the `known` names that has one in `data.more_labels`."""
    table = read_table(Path(config.more_labels or ""), config.encoding)
    names = Names([tuple(name.split("/")) for name in known])
    plain = replace(DataConfig(), path=config.unlabelled, split_column="none", group_column="none")
    columns, labels, orphans = Columns(table, names, plain), dict[str, str](), []
    as_written = {text.no_formula(name).casefold(): name for name in classes} | {name: name for name in classes}
    for row in (row for row in columns.rows if row.cells[columns.target()]):
        name, cell = row.cells[columns.name], row.cells[columns.target()]
        label, found = as_written.get(cell, as_written.get(cell.casefold(), cell)), names.find(name)
        if len(found) > 1:
            raise InputError(f"{table.path}, line {row.line}: '{name}' fits several images. Write its path.")
        if not found:
            orphans.append(f"'{name}' (line {row.line})")
        elif labels.setdefault(known[found[0]], label) != label:
            raise InputError(f"{table.path}, line {row.line}: '{name}' has another label in an earlier row.")
    if not labels:
        raise InputError(
            f"No row of {table.path} has both an image of the pool and a label. Fill in its column 'label'."
        )
    warnings += table.warnings + [f"{len(orphans):,} row(s) of {table.path} name no image: {some(orphans)}."] * bool(
        orphans
    )
    return labels
