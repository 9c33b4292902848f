"""Which row of a label table is its header, and which column names the images."""

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables import headings
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.listing import stem
from filtra_cli.io.tables.cells import Row, Table


class Naming(NamedTuple):
    """How a column's cells name files.

    Attributes:
        cells: Those that name any.
        file_count: How many different files they name.
        has_endings: Whether any has an ending such as `.png`, which no label or row number has.
    """

    cells: set[str]
    file_count: int
    has_endings: bool


def naming_columns(table: Table, names: Names, config: DataConfig) -> dict[int, Naming]:
    """The columns in which some cell names a file. It is an error if there are none."""
    namings = {}
    for column in range(len(table.rows[0].cells)):
        distinct_cells = {row.cells[column] for row in table.rows}
        file_by_cell = {cell: files[0] for cell in distinct_cells if (files := names.find(cell))}
        if file_by_cell:
            has_endings = any(stem(cell) != cell for cell in file_by_cell)
            namings[column] = Naming(set(file_by_cell), len(set(file_by_cell.values())), has_endings)
    if not namings:
        raise InputError(
            f"No cell of {table.path} names an image in {config.path}. It has '{table.rows[-1].cells[0]}', and the "
            f"folder has {'/'.join(names.files[0])}."
        )
    return namings


def split_at_header(table: Table, namings: dict[int, Naming], config: DataConfig) -> tuple[list[str], list[Row]]:
    """The header, and the rows below it. Without a header, columns go by their number, from 1.

    It lies above the first row that names a file. Titles and rows of absent files may lie there too, so it is the
    first of those rows that has the most headings we know, and then the most cells.
    """
    column = max(namings, key=lambda column: (namings[column].has_endings, namings[column].file_count))
    first_named = next(index for index, row in enumerate(table.rows) if row.cells[column] in namings[column].cells)
    flagged = (config.angle_column or config.target or "label").split(",")
    known = {*headings.NAMES, *headings.TARGETS, *headings.SPLITS, *headings.GROUPS, *map(headings.plain, flagged)}

    def known_and_filled(index: int) -> tuple[int, int]:
        cells = table.rows[index].cells
        return sum(headings.plain(cell) in known for cell in cells), sum(map(bool, cells[1:]))

    wider_than_a_title = [index for index in range(first_named) if any(table.rows[index].cells[1:])]
    if not wider_than_a_title:
        numbers = range(1, len(table.rows[0].cells) + 1)
        return [str(number) for number in numbers], table.rows[first_named:]
    header_index = max(wider_than_a_title, key=known_and_filled)
    header = table.rows[header_index].cells
    return header, [row for row in table.rows[header_index + 1 :] if row.cells != header]  # joined tables repeat it


def _repeats(rows: Sequence[Row], column: int, naming: Naming) -> bool:
    return sum(row.cells[column] in naming.cells for row in rows) > len(naming.cells)


def possible_name_columns(
    header: Sequence[str], rows: Sequence[Row], namings: dict[int, Naming], targets: Collection[int]
) -> list[int]:
    """The columns that may hold the names, those of the most files first. Labels and row numbers match by chance."""
    by_chance = (*headings.TARGETS, *headings.ROW_NUMBERS)
    unflagged = set(namings).difference(targets) or set(namings)
    with_endings = {column for column in unflagged if namings[column].has_endings}
    called_so = {column for column in unflagged if headings.plain(header[column]) in headings.NAMES}
    others = {column for column in unflagged if headings.plain(header[column]) not in by_chance}
    columns = (with_endings & called_so) or (with_endings | called_so) or others or unflagged

    first, *rest = sorted(columns, key=lambda column: (-namings[column].file_count, column))
    most_files = namings[first].file_count
    # A column that repeats fewer values than another has is one of labels or groups.
    rivals = [
        column
        for column in rest
        if namings[column].file_count == most_files or not _repeats(rows, column, namings[column])
    ]
    return [first, *rivals]


def first_disagreement(rows: Sequence[Row], columns: Sequence[int], names: Names) -> tuple[Row, int, int] | None:
    """A row, and two of these columns that name different files in it."""
    for first, second in combinations(columns, 2):
        for row in rows:
            first_files = names.find(row.cells[first])
            second_files = names.find(row.cells[second])
            if len(first_files) == len(second_files) == 1 and first_files != second_files:
                return row, first, second
    return None
