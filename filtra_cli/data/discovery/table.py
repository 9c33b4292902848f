"""Pictures whose labels, and perhaps splits and groups, come from a table."""

from pathlib import Path
from typing import Any, Protocol

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.folders import FileSource, split_folder
from filtra_cli.data.discovery.manifest import Parts
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.tables.cells import Row, read_table
from filtra_cli.messages import first_few


class TableReader(Protocol):
    """What a kind of label knows of tables."""

    def in_table(self, columns: Columns) -> dict[int, Any]: ...

    def joined(self, first: Any, second: Any) -> Any: ...


def split_in(row: Row, columns: Columns) -> str | None:
    if columns.split is None:
        return None
    cell = row.cells[columns.split]
    if cell.lower() not in SPLIT_NAMES:
        raise InputError(
            f"{columns.path}, line {row.line}: the split is train, val or test, not '{cell}'. "
            "Correct it, or pass --split-column none."
        )
    return SPLIT_NAMES[cell.lower()]


def file_in(row: Row, columns: Columns, names: Names) -> int | None:
    cell = row.cells[columns.name]
    numbers = names.find(cell)
    if len(numbers) > 1 and columns.split is not None:
        numbers = [n for n in numbers if split_folder(names.files[n]) == split_in(row, columns)] or numbers
    if len(numbers) > 1:
        raise InputError(
            f"{columns.path}, line {row.line}: '{cell}' may be any of "
            f"{first_few(['/'.join(names.files[n]) for n in numbers])}. Write its path, or give --data one folder."
        )
    return numbers[0] if numbers else None


class TableSource(FileSource):
    def __init__(self, root: Path, config: DataConfig, kind: TableReader) -> None:
        super().__init__(root, config)
        table, files = read_table(Path(config.labels or ""), config.encoding), self._find_images()
        self.skipped.pop(str(table.path), None)
        names = Names(files)
        columns = Columns(table, names, config)
        labels, found, orphans = kind.in_table(columns), dict[int, Row](), []
        self.warnings += [*table.warnings, columns.describe(), *columns.warnings]
        places = [column for column in (columns.split, columns.group) if column is not None]
        for row in columns.rows:
            number = file_in(row, columns, names)
            if number is None:
                orphans.append(f"'{row.cells[columns.name]}' (line {row.line})")
            elif (first := found.setdefault(number, row)) is not row:
                both = labels.get(first.line), labels.get(row.line)
                label = both[0] if both[0] == both[1] else kind.joined(*both)
                if (label is None and both != (None, None)) or any(first.cells[c] != row.cells[c] for c in places):
                    raise InputError(
                        f"{table.path} disagrees about {'/'.join(files[number])}, in lines {first.line} and "
                        f"{row.line}. Give each image one row; or, for several labels, pass --task multilabel."
                    )
                labels |= {} if label is None else {first.line: label}
        if orphans:
            self.warnings.append(f"{len(orphans):,} row(s) of {table.path} name no file: {first_few(orphans)}.")
        self._enter_rows(files, found, labels, columns)

    def _enter_rows(self, files: list[Parts], found: dict[int, Row], labels: dict[int, Any], columns: Columns) -> None:
        used = {number: row for number, row in found.items() if row.line in labels}
        if not used:
            raise InputError(f"No row of {columns.path} has both an image and a label.")
        folders = {split_folder(files[number]) for number in used}
        by_folder = "train" in folders and None not in folders
        for number, parts in enumerate(files):
            if number not in used:
                self._skip(parts, f"{'no label' if number in found else 'no row'} in {columns.path.name}")
                continue
            row = used[number]
            split = split_in(row, columns) or (by_folder and split_folder(parts)) or "train"
            key = self._add(parts, split, labels[row.line])
            if columns.group is not None and row.cells[columns.group]:
                self.groups[key] = row.cells[columns.group]
