"""Images whose labels, and perhaps splits and groups, come from a table: one beside them, or a manifest."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, final

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.folders import FileSource, split_folder
from filtra_cli.data.discovery.grouping import Candidate
from filtra_cli.data.discovery.manifest import OWN_COLUMNS, Parts, Sample
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.spelling import unescaped
from filtra_cli.errors import InputError
from filtra_cli.io.tables.cells import Row, Table, read_table
from filtra_cli.messages import first_few

# For each image, the rows that name it.
RowsByImage = dict[Parts, list[Row]]


class TableReader(Protocol):
    """What a kind of label knows of tables."""

    def in_table(self, columns: Columns) -> dict[int, Any]: ...

    def joined(self, first: Any, second: Any) -> Any: ...


def _file_in(row: Row, columns: Columns) -> int | None:
    """The position in `columns.names.files` of the file that a row names, if any. Splits tell namesakes apart."""
    cell = row.cells[columns.name]
    files = columns.names.files
    numbers = columns.names.find(cell)
    if len(numbers) > 1 and columns.split is not None:
        numbers = [number for number in numbers if split_folder(files[number]) == columns.split_in(row)] or numbers
    if len(numbers) > 1:
        raise InputError(
            f"{columns.path}, line {row.line}: '{cell}' may be any of "
            f"{first_few(['/'.join(files[number]) for number in numbers])}. Write its path, or give --data one folder."
        )
    return numbers[0] if numbers else None


def match_rows(columns: Columns, wanted: str = "file") -> RowsByImage:
    """The rows that name each file. It adds a warning to `columns` of those that name no `wanted`."""
    rows_by_image: RowsByImage = {}
    orphans = []
    for row in columns.rows:
        number = _file_in(row, columns)
        if number is None:
            orphans.append(f"'{row.cells[columns.name]}' (line {row.line})")
        else:
            rows_by_image.setdefault(columns.names.files[number], []).append(row)
    if orphans:
        columns.warnings.append(f"{len(orphans):,} row(s) of {columns.path} name no {wanted}: {first_few(orphans)}.")
    return rows_by_image


def _rows_by_image(columns: Columns) -> RowsByImage:
    """Match rows to files, and drop from `columns` those that name none."""
    rows_by_image = match_rows(columns)
    if not columns.config.literal:
        columns.rows = sorted(row for rows in rows_by_image.values() for row in rows)
        _require_one_folder(columns, rows_by_image)
    return rows_by_image


def _require_one_folder(columns: Columns, rows_by_image: RowsByImage) -> None:
    """Stop if paths in two folders, such as `train/0.png` and `val/0.png`, both lead to one file."""
    for image, (first, *others) in rows_by_image.items():
        for row in others:
            cells = first.cells[columns.name], row.cells[columns.name]
            first_folders, folders = map(columns.names.folders_above, cells)
            if any(ours != theirs for ours, theirs in zip(first_folders, folders, strict=False)):
                raise InputError(
                    f"{columns.path}, lines {first.line} and {row.line}: both '{cells[0]}' and '{cells[1]}' may be "
                    f"{'/'.join(image)}. Give --data the folder that those paths start from."
                )


def _label_of(image: Parts, rows: Sequence[Row], labels: dict[int, Any], columns: Columns, reader: TableReader) -> Any:
    """The label that an image's rows agree on or add up to, or `None` if they have none."""
    first, *others = rows
    label = labels.get(first.line)
    for row in others:
        agrees = labels.get(row.line) == label
        if not agrees:
            label = reader.joined(label, labels.get(row.line))
        same_split = columns.split_in(row) == columns.split_in(first)
        same_group = columns.group is None or row.cells[columns.group] == first.cells[columns.group]
        if (not agrees and label is None) or not same_split or not same_group:
            raise InputError(
                f"{columns.path} disagrees about {'/'.join(image)}, in lines {first.line} and {row.line}. "
                "Give each image one row; or, for several labels, pass --task multilabel."
            )
    return label


@final
class TableSource(FileSource):
    """A folder with the table in `data.labels`, or a manifest with its own labels."""

    def __init__(self, root: Path, config: DataConfig, reader: TableReader) -> None:
        super().__init__(root, config)
        images = self._find_images()
        if self.manifest_file is not None and not config.labels:
            columns, rows_by_image = self._read_manifest()
        else:
            columns, rows_by_image = self._read_table(images)
        labels = reader.in_table(columns)
        self.label_heading = ", ".join(columns.header[column] for column in columns.targets)
        self.warnings += [columns.describe(), *columns.warnings]

        samples = []
        for image in images:
            rows = rows_by_image.get(image)
            label = _label_of(image, rows, labels, columns, reader) if rows else None
            if not rows or label is None:
                self._skip(image, f"{'no label' if rows else 'no row'} in {columns.path.name}")
            else:
                group = None if columns.group is None else rows[0].cells[columns.group]
                samples.append(Sample(image, label, columns.split_in(rows[0]), group))
        if not samples:
            raise InputError(f"No row of {columns.path} has both an image and a label.")
        first_rows = [rows_by_image[sample.image][0] for sample in samples]
        candidates = [
            Candidate(f"the column '{columns.header[column]}'", [row.cells[column] for row in first_rows])
            for column in columns.unused()
        ]
        self.add_samples(samples, candidates)

    def _read_table(self, images: list[Parts]) -> tuple[Columns, RowsByImage]:
        if self.manifest_file is not None:
            raise InputError(f"The manifest {self.config.path} takes no --labels. Give it a column 'label' instead.")
        table = read_table(Path(self.config.labels or ""), self.config.encoding)
        self.skipped.pop(str(table.path), None)
        self.warnings += table.warnings
        columns = Columns(table, Names(images), self.config)
        return columns, _rows_by_image(columns)

    def _read_manifest(self) -> tuple[Columns, RowsByImage]:
        """The flags with which a manifest was written serve to read it, though its columns have other names."""
        assert self.manifest_file is not None
        table, samples = self.manifest_file
        if any(sample.channel_files for sample in samples.values()):
            raise InputError(f"{table.path} lists a file for each channel, which only images with masks may have.")
        # `add_samples` reads the columns `split` and `group`. Without those, other columns may hold the same.
        header = table.rows[0].cells
        kept = [column for column, heading in enumerate(header) if heading == "image" or heading not in OWN_COLUMNS]
        rows = [Row(row.line, [unescaped(row.cells[column]) for column in kept]) for row in table.rows]
        config = replace(
            self.config,
            name_column="image",
            split_column="none" if self._declares("split") else self.config.split_column,
            group_column="none" if self._declares("group") else self.config.group_column,
            target="label" if rows[0].cells == ["image", "label"] else self.config.target,
        )
        columns = Columns(Table(table.path, rows, []), None, config)
        rows_by_image: RowsByImage = {}
        for row in columns.rows:
            rows_by_image.setdefault(samples[row.line].image, []).append(row)
        return columns, rows_by_image
