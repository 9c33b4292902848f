"""Which column of a label table holds what."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import final

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.tables import headings
from filtra_cli.data.tables.header import (
    Naming,
    first_disagreement,
    naming_columns,
    possible_name_columns,
    split_at_header,
)
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.split_column import holds_splits, split_of_cell
from filtra_cli.errors import InputError, suggest
from filtra_cli.io.tables.cells import Row, Table
from filtra_cli.io.tables.numbers import placeholders, read_numbers
from filtra_cli.messages import first_few

_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")  # in the name column of a spreadsheet's last row
_CODE = re.compile(r"[^\W\d]+[-_ ]?[0-9]+")
_MIN_IDS = 5  # fewer codes are as likely to be classes
_MAX_HEADINGS_NAMED = 12  # in an error


@final
class Columns:
    """A label table whose columns have their roles. Columns are numbers from 0.

    Attributes:
        rows: Those below the header.
        names: Finds the file that a cell of the column `name` names.
        targets: The columns of labels, as far as a flag or a heading tells them.
        others: The columns that no flag names, and that hold neither names, splits nor row numbers.
        warnings: Whoever reads the labels adds to these.
    """

    def __init__(self, table: Table, names: Names | None, config: DataConfig) -> None:
        """Without `names`, the header is the first row, and `config.name_column` names the column of names."""
        self.path = table.path
        self.config = config
        self.warnings: list[str] = []
        self._taken: set[int] = set()
        namings: dict[int, Naming] = {}
        if names is None:
            self.names = Names([])
            self.header = table.rows[0].cells
            self.rows = table.rows[1:]
        else:
            self.names = names
            namings = naming_columns(table, names, config)
            self.header, self.rows = split_at_header(table, namings, config)

        self.targets = self._flagged_targets()
        self.split = self.named(config.split_column)
        self.group = self.named(config.group_column)
        self.name = self._find_names(namings)
        self._drop_totals()
        if not config.literal:
            self.names = self.names.within(Path(config.path or ""), (row.cells[self.name] for row in self.rows))
        if not config.split_column:
            self.split = self._find_splits()
        self.others = [column for column in self._free() if self._plain(column) not in headings.ROW_NUMBERS]
        if not (config.angle_column or config.target):
            self.targets = self._find_targets()
        if not config.group_column:
            self.group = self._take_by_heading(headings.GROUPS)

    # Giving the columns their roles

    def _plain(self, column: int) -> str:
        return headings.plain(self.header[column])

    def _free(self) -> list[int]:
        return [column for column in range(len(self.header)) if column not in self._taken]

    def listed(self) -> str:
        """The headings, for an error."""
        return first_few(self.header, _MAX_HEADINGS_NAMED)

    def named(self, heading: str | None) -> int | None:
        """The column that a flag names, which is then taken; or `None` if the flag is unset or `none`."""
        if heading is None or heading.lower() == "none":
            return None
        wanted = heading.strip()
        exact = [column for column, text in enumerate(self.header) if text == wanted]
        matches = exact or [column for column, text in enumerate(self.header) if text.casefold() == wanted.casefold()]
        if len(matches) > 1:
            raise InputError(f"{self.path} has two columns called '{heading}'. Rename one.")
        if not matches:
            suggestion = suggest(heading, self.header)
            raise InputError(f"{self.path} has no column '{heading}'.{suggestion} It has {self.listed()}.")
        self._taken.add(matches[0])
        return matches[0]

    def _flagged_targets(self) -> list[int]:
        flag = self.config.angle_column or self.config.target
        if not flag:
            return []
        is_one_heading = flag.casefold() in map(str.casefold, self.header)
        columns = map(self.named, [flag] if is_one_heading else flag.split(","))
        return [column for column in columns if column is not None]

    def _take_by_heading(self, plain_headings: Sequence[str]) -> int | None:
        for heading in plain_headings:
            for column in self._free():
                if self._plain(column) == heading:
                    self._taken.add(column)
                    return column
        return None

    def _find_names(self, namings: dict[int, Naming]) -> int:
        flagged = self.named(self.config.name_column)
        if flagged is not None:
            return flagged
        columns = possible_name_columns(self.header, self.rows, namings, self.targets)
        disagreement = None if self.config.literal else first_disagreement(self.rows, columns, self.names)
        if disagreement is not None:
            row, first, second = disagreement
            raise InputError(
                f"{self.path}, line {row.line}: the columns '{self.header[first]}' and '{self.header[second]}' name "
                "different images. Say which has the names with --set data.name_column=COLUMN."
            )
        self._taken.add(columns[0])
        return columns[0]

    def _drop_totals(self) -> None:
        rows = []
        for row in self.rows:
            cell = row.cells[self.name]
            if headings.plain(cell) in _TOTALS and not self.names.find(cell):
                self.warnings.append(f"{self.path}, line {row.line} is a row of totals, and is not used.")
            else:
                rows.append(row)
        self.rows = rows

    def _find_splits(self) -> int | None:
        """The column that holds splits, whatever it is called. One called so that holds something else is an error."""
        free = [column for column in self._free() if self._plain(column) not in headings.TARGETS]
        called_so = [column for column in free if self._plain(column) in headings.SPLITS]
        holding = [column for column in free if holds_splits(set(self.cells(column).values()), self.header[column])]
        columns = [column for column in holding if column in called_so]
        if not self.config.literal:
            columns = columns or holding
            self._require_one_split(columns, called_so)
        self._taken.update(columns[:1])
        return next(iter(columns), None)

    def _require_one_split(self, holding: list[int], called_so: list[int]) -> None:
        if len(holding) > 1:
            listed = first_few([f"'{self.header[column]}'" for column in holding])
            raise InputError(f"The columns {listed} of {self.path} all hold splits. Choose one with --split-column.")
        if holding:
            return
        for column in called_so:
            values = sorted(set(self.cells(column).values()))
            if 1 < len(values) <= len(SPLITS):
                raise InputError(
                    f"The column '{self.header[column]}' of {self.path} holds {first_few(values)}, which do not say "
                    "which images are for the test. Write train, val and test there, or pass --split-column none."
                )

    def _find_targets(self) -> list[int]:
        """The column with a heading such as `label`, or else the only one that is left, unless that holds ids."""
        called_so = self._take_by_heading(headings.TARGETS)
        if called_so is not None:
            return [called_so]
        left = [column for column in self.others if self._plain(column) not in headings.GROUPS]
        if len(left) != 1 or (self._holds_ids(left[0]) and not self.config.literal):
            return []
        return left

    def _holds_ids(self, column: int) -> bool:
        """Whether its cells are codes such as `P007`, with fewer rows for each than there are codes."""
        cells = self.cells(column).values()
        codes = set(cells)
        return len(codes) >= _MIN_IDS and len(codes) ** 2 > len(cells) and all(map(_CODE.fullmatch, codes))

    # Reading them

    def cells(self, column: int) -> dict[int, str]:
        """A column's cells by line, without the empty ones."""
        return {row.line: row.cells[column] for row in self.rows if row.cells[column]}

    def target(self) -> int:
        """The one column of labels."""
        if len(self.targets) != 1:
            raise InputError(f"Say with --target which one column of {self.path} holds the labels: {self.listed()}.")
        return self.targets[0]

    def unused(self) -> list[int]:
        """The columns that have no role."""
        return [column for column in self.others if column not in self._taken and column not in self.targets]

    def where(self, line: int, column: int) -> str:
        """A cell's place, for a message."""
        return f"{self.path}, line {line}, column '{self.header[column]}'"

    def split_in(self, row: Row) -> str | None:
        """A row's split, or `None` if the table has no splits."""
        if self.split is None:
            return None
        cell = row.cells[self.split]
        split = split_of_cell(cell, self.header[self.split])
        if split is None:
            raise InputError(
                f"{self.path}, line {row.line}: the split is train, val or test, not '{cell}'. "
                "Correct it, or pass --split-column none."
            )
        return split

    def numbers(self, column: int, unit: str = "") -> dict[int, float]:
        """A column's numbers by line, without blank and ignored ones. `unit` is a pattern for what may follow one."""
        cells = {line: re.sub(rf"(?i)\s*({unit})$", "", cell) for line, cell in self.cells(column).items()}
        numbers = read_numbers(cells, lambda line: self.where(line, column))
        ignored_words = [word for word in (self.config.ignore or "").split(",") if word not in ("", "none")]
        ignored = set(read_numbers(dict(enumerate(ignored_words)), lambda _: "--ignore").values())
        numbers = {line: number for line, number in numbers.items() if number not in ignored}
        if self.config.ignore == "none" or self.config.literal:
            return numbers
        suspects = placeholders(numbers)
        if suspects:
            value, lines = next(iter(suspects.items()))
            flag = ",".join(f"{number:.10g}" for number in [*sorted(ignored), *suspects])
            raise InputError(
                f"{self.where(lines[0], column)}: {value:g} lies far from the other numbers, and {len(lines):,} row(s) "
                f"have it. If it stands for 'unknown', pass --ignore={flag}; if it was measured, --ignore=none."
            )
        return numbers

    def describe(self) -> str:
        """A sentence that says which column is read as what."""
        roles: dict[str, Sequence[int | None]] = {
            "names": [self.name],
            "labels": self.targets,
            "splits": [self.split],
            "groups": [self.group],
        }
        phrases = []
        for role, columns in roles.items():
            quoted = [f"'{self.header[column]}'" for column in columns if column is not None]
            if quoted:
                phrases.append(f"{role} from {first_few(quoted)}")
        return f"Columns of {self.path.name}: {', '.join(phrases)}."
