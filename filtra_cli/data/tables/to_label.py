"""to-label.csv: written with an empty `label` column, and read again once the user has filled that in."""

import io
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from filtra_cli import files, text
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.spelling import class_numbers, unescaped
from filtra_cli.errors import InputError
from filtra_cli.io.tables.cells import read_table
from filtra_cli.messages import first_few

NAME = "to-label.csv"
_HEADER = ["path", "label", "guess", "probability"]


def _safe_path(name: str) -> str:
    """A path that starts as a spreadsheet's formula does gets a `./`, so that it needs no escaping."""
    return name if text.escape_formula(name) == name else f"./{name}"


def write(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write rows of an image's path, its label, the network's guess and that guess's probability."""
    table = io.StringIO()
    text.write_csv(table, _HEADER, ([_safe_path(str(name)), *cells] for name, *cells in rows))
    files.write_text(path, table.getvalue())


def may_replace(path: Path) -> bool:
    """Whether nothing would be lost: there is no file, or it has exactly our columns and no labels."""
    if not path.exists():
        return True
    try:
        rows = [row.cells for row in read_table(path).rows]
    except InputError:
        return False
    if not rows or rows[0] != _HEADER:
        return False
    label_column = _HEADER.index("label")
    return not any(cells[label_column] for cells in rows[1:])


def _class_named(cell: str, classes: Sequence[str]) -> str:
    """The known class that a cell means, in any case; or else a new class. An escape for spreadsheets is undone."""
    name = cell if cell in classes else unescaped(cell)
    numbers = class_numbers([name], classes)
    return classes[numbers[name]] if numbers else name


def read(config: DataConfig, image_names: list[str], classes: Sequence[str], warnings: list[str]) -> dict[str, str]:
    """The label of each of these unlabelled images that has one in `data.more_labels`. It adds to `warnings`."""
    table = read_table(Path(config.more_labels or ""), config.encoding)
    names = Names([tuple(name.split("/")) for name in image_names])
    plain_config = replace(DataConfig(), path=config.unlabelled, split_column="none", group_column="none")
    columns = Columns(table, names, plain_config)
    labels: dict[str, str] = {}
    unmatched_rows = []
    for row in columns.rows:
        cell = row.cells[columns.target()]
        if not cell:
            continue
        name = row.cells[columns.name]
        matches = columns.names.find(name)
        if len(matches) > 1:
            raise InputError(f"{table.path}, line {row.line}: '{name}' fits several images. Write its path.")
        if not matches:
            unmatched_rows.append(f"'{name}' (line {row.line})")
            continue
        label = _class_named(cell, classes)
        if labels.setdefault(image_names[matches[0]], label) != label:
            raise InputError(f"{table.path}, line {row.line}: '{name}' has another label in an earlier row.")
    if not labels:
        raise InputError(
            f"No row of {table.path} has both an unlabelled image and a label. Fill in its column 'label'."
        )
    warnings += table.warnings
    if unmatched_rows:
        warnings.append(f"{len(unmatched_rows):,} row(s) of {table.path} name no image: {first_few(unmatched_rows)}.")
    return labels
