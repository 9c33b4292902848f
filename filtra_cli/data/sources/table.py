"""Pictures whose labels, and perhaps splits and groups, come from a table."""

from pathlib import Path

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.sources.base import Labels
from filtra_cli.data.sources.folders import FileSource, Parts, split_folder
from filtra_cli.data.sources.layout import SPLIT_NAMES
from filtra_cli.data.tables.cells import Row, read_numbers, read_table
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.notices import some


def _labels(columns: Columns, kind: Labels) -> dict[int, str]:
    """The label in each line that has one."""
    if kind is Labels.NONE:
        return {row.line: "" for row in columns.rows}
    if columns.target is None:
        listed = some(columns.header, 12)
        raise InputError(f"Say with --target which column of {columns.path} holds the labels: {listed}.")
    cells = {row.line: row.cells[columns.target] for row in columns.rows if row.cells[columns.target]}
    if kind is Labels.NUMBERS:
        return {line: repr(number) for line, number in read_numbers(columns.path, cells).items()}
    return cells


def _split_of(row: Row, columns: Columns) -> str | None:
    if columns.split is None:
        return None
    cell = row.cells[columns.split]
    if cell.lower() not in SPLIT_NAMES:
        raise InputError(
            f"{columns.path}, line {row.line}: the split is train, val or test, not '{cell}'. "
            "Mend it, or pass --split-column none."
        )
    return SPLIT_NAMES[cell.lower()]


def _file_of(row: Row, columns: Columns, names: Names) -> int | None:
    cell = row.cells[columns.name]
    numbers = names.find(cell)
    if len(numbers) > 1 and columns.split is not None:
        numbers = [n for n in numbers if split_folder(names.files[n]) == _split_of(row, columns)] or numbers
    if len(numbers) > 1:
        raise InputError(
            f"{columns.path}, line {row.line}: '{cell}' may be any of "
            f"{some(['/'.join(names.files[n]) for n in numbers])}. Write its path, or give --data one folder."
        )
    return numbers[0] if numbers else None


class TableSource(FileSource):
    def __init__(self, root: Path, config: DataConfig, kind: Labels) -> None:
        super().__init__(root, config)
        table, files = read_table(Path(config.labels or ""), config.encoding), self._find_images()
        self.skipped.pop(str(table.path), None)
        names = Names(files)
        columns = Columns(table, names, config)
        self.notices += [*table.notices, columns.describe()]
        labels, found, orphans = _labels(columns, kind), dict[int, Row](), []

        def said(row: Row) -> list[str | None]:
            return [labels.get(row.line), *(row.cells[c] for c in (columns.split, columns.group) if c is not None)]

        for row in columns.rows:
            number = _file_of(row, columns, names)
            if number is None:
                orphans.append(f"'{row.cells[columns.name]}' (line {row.line})")
            elif said(found.setdefault(number, row)) != said(row):
                raise InputError(
                    f"{table.path} disagrees about {'/'.join(files[number])}, in lines {found[number].line} and "
                    f"{row.line}. Give each picture one row; several labels for one are not supported."
                )
        if orphans:
            self.notices.append(f"{len(orphans):,} row(s) of {table.path} name no file: {some(orphans)}.")
        self._enter(files, found, labels, columns)

    def _enter(self, files: list[Parts], found: dict[int, Row], labels: dict[int, str], columns: Columns) -> None:
        used = {number: row for number, row in found.items() if row.line in labels}
        if not used:
            raise InputError(f"No row of {columns.path} has both a picture and a label.")
        folders = {split_folder(files[number]) for number in used}
        by_folder = "train" in folders and None not in folders
        for number, parts in enumerate(files):
            if number not in used:
                self._skip(parts, f"{'no label' if number in found else 'no row'} in {columns.path.name}")
                continue
            row = used[number]
            split = _split_of(row, columns) or (by_folder and split_folder(parts)) or "train"
            key = self._add(parts, split, labels[row.line])
            if columns.group is not None and row.cells[columns.group]:
                self.groups[key] = row.cells[columns.group]
