"""Which row of a label table is its header, and which column holds what."""

import re
from collections.abc import Sequence

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError, suggest
from filtra_cli.io.tables.cells import Row, Table
from filtra_cli.io.tables.numbers import placeholders, read_numbers
from filtra_cli.messages import first_few

# The headings that need no flag, without their spaces, punctuation and any "id" or "name" at the end.
_NAMES = ("file", "path", "filepath", "image", "imagepath", "img", "picture", "id", "name")
_TARGETS = ("label", "labels", "class", "target", "category", "tags", "y")
_SPLITS = ("split", "subset", "set", "partition")
_GROUPS = ("group", "patient", "subject", "slide", "scene")
_INDEXES = ("", "unnamed0", "index")  # as pandas saves its row numbers, which may well look like ids
_SUMS = ("total", "totals", "grandtotal", "sum", "mean", "average")
_SAMPLE = 200  # rows tried to find the column of names


def _plain(heading: str) -> str:
    return re.sub(r"(?<=.)(id|name)$", "", re.sub(r"[\W_]", "", heading.casefold()))


def _matches(rows: Sequence[Row], names: Names) -> dict[int, int]:
    """For each column that names files, how many different ones."""
    columns = zip(*(row.cells for row in rows), strict=True)
    found = [{numbers[0] for cell in cells if (numbers := names.find(cell))} for cells in columns]
    return {column: len(files) for column, files in enumerate(found) if files}


class Columns:
    """`name`, `split`, `group` and `targets` are column numbers, and `rows` those below the header.

    `others` are the columns that no flag names, and that hold neither names, splits nor row numbers.
    Whoever reads the labels adds to `warnings` what it had to assume.
    """

    rows: list[Row]

    def __init__(self, table: Table, names: Names, config: DataConfig) -> None:
        self.path, rows, self.warnings = table.path, table.rows, list[str]()
        matches = _matches(rows[:: -(-len(rows) // _SAMPLE)], names)
        if max(matches.values(), default=0) < _SAMPLE / 2:  # the table may list far more than the folder holds
            matches = _matches(rows, names)
        if not matches:
            raise InputError(
                f"No cell of {table.path} names an image in {config.path}. It has '{rows[-1].cells[0]}', and the "
                f"folder has {'/'.join(names.files[0])}."
            )
        first = next(n for n, row in enumerate(rows) if any(names.find(row.cells[column]) for column in matches))
        self.config, self._taken, target = config, set[int](), config.angle_column or config.target
        self._find_header(rows, first, target)
        listed = [target] if not target or target.casefold() in map(str.casefold, self.header) else target.split(",")
        self.targets = [column for wanted in listed if (column := self.named(wanted)) is not None]
        asked = [self.named(wanted) for wanted in (config.split_column, config.group_column)]

        def merit(column: int) -> tuple[bool, bool, bool, int]:
            heading, many = _plain(self.header[column]), 2 * matches[column] >= max(matches.values())
            known, real = many and heading in _NAMES, many and heading not in _INDEXES
            return column not in self.targets, known, real, matches[column]

        self.name = max(matches, key=merit)
        self._taken.add(self.name)
        sums = {row.line for row in self.rows if _plain(cell := row.cells[self.name]) in _SUMS and not names.find(cell)}
        self.rows = [row for row in self.rows if row.line not in sums]
        self.warnings += [f"{self.path}, line {line} is a row of totals, and is not used." for line in sorted(sums)]
        self.split = asked[0] if config.split_column else self._usual(_SPLITS, splits=True)
        self.others = [c for c, text in enumerate(self.header) if c not in self._taken and _plain(text) not in _INDEXES]
        if not target and (usual := self._usual(_TARGETS)) is not None:
            self.targets = [usual]
        free = [column for column in self.others if _plain(self.header[column]) not in _GROUPS]
        if not target and not self.targets and len(free) == 1:
            self.targets = free
        self.group = asked[1] if config.group_column else self._usual(_GROUPS)

    def _find_header(self, rows: list[Row], first: int, target: str | None) -> None:
        """It is the likeliest row above the `first` that names a file. With none there, columns go by number."""
        known = {*_NAMES, *_TARGETS, *_SPLITS, *_GROUPS, *map(_plain, (target or "label").split(","))}

        def likelihood(number: int) -> tuple[int, int]:
            cells = rows[number].cells
            return sum(_plain(cell) in known for cell in cells), sum(map(bool, cells[1:]))

        best = max(range(first), key=likelihood, default=None)
        if best is None or not likelihood(best)[1]:
            self.header, self.rows = [str(n + 1) for n in range(len(rows[0].cells))], rows[first:]
        else:
            self.header = rows[best].cells
            self.rows = [row for row in rows[best + 1 :] if row.cells != self.header]

    def named(self, wanted: str | None) -> int | None:
        if wanted is None or wanted.lower() == "none":
            return None
        for fold in (str.strip, lambda text: text.strip().casefold()):
            found = [column for column, heading in enumerate(self.header) if fold(heading) == fold(wanted)]
            if len(found) > 1:
                raise InputError(f"{self.path} has two columns called '{wanted}'. Rename one.")
            if found:
                self._taken.add(found[0])
                return found[0]
        listed = first_few(self.header, 12)
        raise InputError(f"{self.path} has no column '{wanted}'.{suggest(wanted, self.header)} It has {listed}.")

    def _usual(self, headings: Sequence[str], splits: bool = False) -> int | None:
        for wanted in headings:
            for column, heading in enumerate(self.header):
                if column in self._taken or _plain(heading) != wanted:
                    continue
                if not splits or any(row.cells[column].lower() in SPLIT_NAMES for row in self.rows):
                    self._taken.add(column)
                    return column
        return None

    def cells(self, column: int) -> dict[int, str]:
        """By line, without the empty ones."""
        return {row.line: row.cells[column] for row in self.rows if row.cells[column]}

    def target(self) -> int:
        """The one column of labels."""
        if len(self.targets) != 1:
            listed = first_few(self.header, 12)
            raise InputError(f"Say with --target which one column of {self.path} holds the labels: {listed}.")
        return self.targets[0]

    def where(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column '{self.header[column]}'"

    def numbers(self, column: int, unit: str = "") -> dict[int, float]:
        """By line, without the blank and the ignored ones. `unit` is a pattern for what may follow a number."""
        cells = {line: re.sub(rf"(?i)\s*({unit})$", "", cell) for line, cell in self.cells(column).items()}
        ignored = [float(word) for word in (self.config.ignore or "").split(",") if re.match("[-0-9]", word)]
        numbers = read_numbers(cells, lambda line: self.where(line, column))
        numbers = {line: number for line, number in numbers.items() if number not in ignored}
        for value, lines in placeholders(numbers).items() if self.config.ignore != "none" else ():
            self.warnings.append(
                f"{self.where(lines[0], column)}: {value:g} lies far from the other numbers, and {len(lines):,} row(s) "
                f"have it. If it stands for 'unknown', leave them out with --ignore={value:g}."
            )
        return numbers

    def describe(self) -> str:
        roles: dict[str, Sequence[int | None]] = {
            "names": [self.name],
            "labels": self.targets,
            "splits": [self.split],
            "groups": [self.group],
        }
        headings = {role: [f"'{self.header[c]}'" for c in columns if c is not None] for role, columns in roles.items()}
        said = [f"{role} from {first_few(names)}" for role, names in headings.items() if names]
        return f"Columns of {self.path.name}: {', '.join(said)}."
