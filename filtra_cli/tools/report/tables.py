"""Laying cells out as tables of plain text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from filtra_cli.tasks.registry import TASKS
from filtra_cli.tools.report.cells import Cell, assignments_text, varying_keys
from filtra_cli.tools.report.command import repeating_command
from filtra_cli.tools.report.paper import has_paper_layout
from filtra_cli.tools.report.runs import SPLITS, as_typed

# Every table shows these as a cell's method, data set and group.
_ALWAYS_SHOWN = {"model.conv", "model.group", "data.name", "data.path"}

Entry = str | list[str]  # a list holds parts that may be set on lines of their own


@dataclass(frozen=True)
class Table:
    """A table in no particular markup.

    Attributes:
        text_columns: How many of the first columns hold text. The others hold numbers.
        paper_columns: In the paper's layout, the data set and the group of each of those other columns.
        notes: Sentences that go below it.
    """

    title: str
    header: list[str]
    rows: list[list[Entry]]
    text_columns: int = 1
    paper_columns: list[tuple[str, str]] = field(default_factory=list)
    file_warnings: list[str] = field(default_factory=list)

    def text_rows(self) -> list[list[str]]:
        """The rows with each entry on one line."""
        return [[entry if isinstance(entry, str) else " ".join(entry) for entry in row] for row in self.rows]


def score_heading(cell: Cell) -> str:
    """The metric and its unit, and the split unless it is the test split."""
    heading = TASKS[cell.config.task].heading
    return heading if cell.runs[0].split == "test" else f"{heading} (validation)"


def setting_columns(cells: Sequence[Cell]) -> list[str]:
    """The settings with a column: those that tell apart cells of a preset or a method, or are overridden and vary.

    What merely differs between two presets is left out, as their names say it.
    """
    alike: dict[tuple[str | None, str], list[Cell]] = {}
    for cell in cells:
        for name in (cell.config.preset, cell.method):
            alike.setdefault((name, cell.column), []).append(cell)
    wanted = {key for cell in cells for key in cell.overrides}
    for namesakes in alike.values():
        wanted.update(varying_keys([cell.settings for cell in namesakes]))
    wanted -= _ALWAYS_SHOWN
    return [key for key in varying_keys([cell.settings for cell in cells]) if key in wanted]


def _row_name(cell: Cell) -> str:
    if cell.shortened:
        return f"{cell.method} (shortened)"
    if cell.overrides:
        return f"{cell.method} (overridden)"
    return cell.method


def _notes(cells: Sequence[Cell], columns: Sequence[str]) -> list[str]:
    """What the marks in the rows' names mean."""
    file_warnings = []
    if any(cell.shortened for cell in cells):
        file_warnings.append("Shortened: fewer steps or images than the preset and the data set call for.")
    changed = []
    for cell in cells:
        for key, value in cell.overrides.items():
            has_column = key in columns or key in _ALWAYS_SHOWN
            changed.append(key if has_column else assignments_text({key: value}))
    if changed:
        file_warnings.append(f"Changed from the preset: {', '.join(dict.fromkeys(changed))}.")
    return file_warnings


def _paper_entry(cell: Cell) -> Entry:
    number = TASKS[cell.config.task].number
    parts = [number(cell.mean)]
    if cell.std is not None:
        parts += [f"± {number(cell.std)}", f"(n={len(cell.runs)})"]
    if cell.paper is not None:
        parts.append(f"(paper {cell.paper})")
    if cell.resampled is not None:
        parts.append(f"(resampled {number(cell.resampled)})")
    return parts


def _paper_table(cells: Sequence[Cell]) -> Table:
    """As the paper's Table 2: a row for each method, and a column for each data set and group."""
    keys = setting_columns(cells)
    columns = {cell.column: (cell.data, cell.config.model.group) for cell in cells}
    entries: dict[tuple[str, ...], dict[str, Entry]] = {}
    for cell in sorted(cells, key=lambda cell: cell.method_order):
        row_start = (_row_name(cell), *(as_typed(cell.settings[key]) for key in keys))
        entries.setdefault(row_start, {})[cell.column] = _paper_entry(cell)
    rows: list[list[Entry]] = []
    for row_start, by_column in entries.items():
        rows.append([*row_start, *(by_column.get(column, "") for column in columns)])
    header = ["method", *keys, *columns]
    return Table(score_heading(cells[0]), header, rows, 1 + len(keys), list(columns.values()), _notes(cells, keys))


def _paper_tables(cells: Sequence[Cell], max_columns: int) -> list[Table]:
    """One table, or several if it would have more than `max_columns` columns of scores."""
    columns = list(dict.fromkeys(cell.column for cell in cells))
    tables = []
    for start in range(0, len(columns), max_columns):
        shown = columns[start : start + max_columns]
        tables.append(_paper_table([cell for cell in cells if cell.column in shown]))
    return tables


def _list_table(cells: Sequence[Cell]) -> Table:
    """A row for each cell, with its settings and then its statistics. A column that would be empty is left out."""
    number = TASKS[cells[0].config.task].number
    keys = setting_columns(cells)

    def optional(value: float | None) -> str:
        return "" if value is None else number(value)

    texts = {
        "method": [_row_name(cell) for cell in cells],
        "data": [cell.data for cell in cells],
        "group": [cell.config.model.group for cell in cells],
    }
    for key in keys:
        texts[key] = [as_typed(cell.settings[key]) for cell in cells]
    numbers = {
        "mean": [number(cell.mean) for cell in cells],
        "std": [optional(cell.std) for cell in cells],
        "n": [str(len(cell.runs)) for cell in cells],
        "resampled": [optional(cell.resampled) for cell in cells],
        "paper": ["" if cell.paper is None else str(cell.paper) for cell in cells],
    }
    columns = texts | {name: values for name, values in numbers.items() if any(values)}
    rows: list[list[Entry]] = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(score_heading(cells[0]), list(columns), rows, len(texts), file_warnings=_notes(cells, keys))


def score_tables(cells: Sequence[Cell], max_paper_columns: int) -> list[Table]:
    """For each task: the runs of the paper's presets in the paper's layout, and then a list of all others."""
    tables = []
    for task in TASKS:
        of_task = [cell for cell in cells if cell.config.task == task]
        tables += _paper_tables([cell for cell in of_task if has_paper_layout(cell.config)], max_paper_columns)
        others = [cell for cell in of_task if not has_paper_layout(cell.config)]
        if others:
            tables.append(_list_table(others))
    return tables


def details_table(cells: Sequence[Cell]) -> Table:
    """A row for each run: the command that repeats it, its score, and what it cost."""
    runs = [run for cell in cells for run in cell.runs]
    rows: list[list[Entry]] = []
    for run in runs:
        record = run.record
        # Some results have the number format only as `precision`. For objects, that key is a detection score.
        dtype = record.get("dtype") or record["precision"]
        score = TASKS[run.config.task].number(run.score)
        hardware = f"{record['hardware']}, {dtype}"
        rows.append([repeating_command(run), score, f"{record['steps']:,}", f"{record['minutes']:.1f}", hardware])
    return Table("Runs", ["command", SPLITS[runs[0].split], "steps", "minutes", "hardware"], rows)
