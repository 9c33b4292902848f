"""The folder that `predict` writes to: naming each image's results, and putting them in place with the table."""

import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import final

from filtra_cli import files
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.discovery.pairing import pair_up
from filtra_cli.errors import InputError
from filtra_cli.io.images import format_name, is_single
from filtra_cli.io.listing import stem
from filtra_cli.io.masks.writing import OutputLayout, has_our_signature
from filtra_cli.io.shape_formats import require_geo_extra
from filtra_cli.messages import warn
from filtra_cli.tasks import result_table
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.outputs import CLASS_NAMES_FILE, PredictOptions, ResultFiles

# After the table is rewritten, results wait this many times as long as that took. So a long table costs little.
_WAIT_PER_TABLE_SECOND = 10


def images_among(inputs: Inputs, out: Path | None) -> dict[Path, Path]:
    """Each file to predict, with its path relative to the folder that it was found in.

    Masks are left out: the user's own, and those that we wrote to `out` before.
    """
    relative_paths: dict[Path, Path] = {}
    for root, listed in inputs.found.items():
        if is_single(root):
            for file in listed:
                relative_paths.setdefault(file, Path(file.name))
            continue
        earlier_results = {file for file in listed if _is_earlier_result(file, out)}
        candidates = [file.relative_to(root).parts for file in listed if file not in earlier_results]
        users_masks = pair_up(root, candidates).all_masks()
        left_out = len(users_masks) + len(earlier_results)
        if left_out:
            warn(f"Left out {left_out:,} mask(s) or overlay(s) in {root}.")
        for parts in candidates:
            if parts not in users_masks:
                relative_paths[root.joinpath(*parts)] = Path(*parts)
    if not relative_paths and not inputs.failed:
        raise InputError("There are no images here, only masks.")
    return relative_paths


def _is_earlier_result(file: Path, out: Path | None) -> bool:
    """An editor drops our signature from a corrected mask, but its record stays."""
    if out is None or not file.resolve().is_relative_to(out.resolve()):
        return False
    return files.has_record(file) or has_our_signature(file)


@final
class OutputFolder:
    """Names the results of all inputs, and refuses what may not be replaced, before any work is done.

    Results are written to temporary folders. `commit` puts them in place together with their rows of the table, so
    that the two agree whenever the process ends. Two names that differ only in case count as the same, as they do on
    some file systems.

    Args:
        images: Each input file, with the path below `out` that its results are named after.
        table_name: The table of all objects in the folder, if the task has one.
    """

    def __init__(
        self, out: Path, images: dict[Path, Path], options: PredictOptions, default_suffix: str, table_name: str | None
    ) -> None:
        if options.polygons or options.boxes or options.rois:
            require_geo_extra()
        self._out = out
        self._options = options
        self._default_suffix = default_suffix
        self._table = out / table_name if table_name else None
        self._inputs = {path.resolve() for path in images}
        self._reserved: set[str] = set()
        self._bases: dict[str, Path] = {}
        self._waiting: list[files.StagedOutput] = []
        self._waiting_rows: dict[str, list[Row]] = {}
        self._temporary_folders = ExitStack()
        self._next_commit = 0.0

        if options.boxes:
            self._reserved = {str(out / relative.parent / CLASS_NAMES_FILE).casefold() for relative in images.values()}
        for path, relative in images.items():
            suffixes = [self._expected_suffix(path), *options.suffixes().values()]
            self._bases[str(path)] = self._reserve(out / relative.parent / stem(relative.name), suffixes, path)
        if self._table is not None:
            files.require_replaceable(self._table, options.overwrite)
        files.require_writable_folder(out)

    def add(self, path: Path, layout: OutputLayout, write: Callable[[ResultFiles], Row]) -> Row:
        """Let `write` write the files of one image of the file at `path`. Returns its row, with their final paths."""
        result = self._files_for(path, layout)
        folder = result.base.parent
        temporary = self._temporary_folders.enter_context(files.staging_for_outputs(folder))
        row = write(replace(result, base=temporary / result.base.name)) | result.paths()
        for file in sorted(temporary.iterdir()):
            source = None if file.name == CLASS_NAMES_FILE else path
            self._waiting.append(files.StagedOutput(file, folder / file.name, source))
        if self._table is not None:
            mask = Path(row["mask"]).relative_to(self._out).as_posix()
            self._waiting_rows[mask] = [{"path": layout.name, "mask": mask, **cells} for cells in row["objects"]]
        return row

    def commit_if_due(self) -> None:
        if time.monotonic() >= self._next_commit:
            self.commit()

    def commit(self) -> None:
        """Put the waiting results in place, or none of them if any may not be."""
        outputs, self._waiting = self._waiting, []
        rows_by_mask, self._waiting_rows = self._waiting_rows, {}
        with self._temporary_folders:
            if not outputs:
                return
            with files.locked_outputs(self._out):
                if self._table is not None:
                    outputs.append(self._staged_table(self._table, rows_by_mask))
                files.install_outputs(outputs, self._options.overwrite)

    def _staged_table(self, table: Path, rows_by_mask: dict[str, list[Row]]) -> files.StagedOutput:
        start = time.monotonic()
        staged = self._temporary_folders.enter_context(files.staging_for_outputs(self._out)) / table.name
        result_table.write_merged(staged, table, rows_by_mask)
        end = time.monotonic()
        self._next_commit = end + _WAIT_PER_TABLE_SECOND * (end - start)
        return files.StagedOutput(staged, table)

    def _files_for(self, path: Path, layout: OutputLayout) -> ResultFiles:
        suffix = self._expected_suffix(path)
        optional_suffixes = list(self._options.suffixes().values())
        base = self._bases.get(layout.name)
        if base is None:  # one of several images in a file, such as data.npz:x[3]
            name = re.sub(r"\W+", "-", Path(layout.name).name).strip("-")
            base = self._reserve(self._out / name, [suffix, *optional_suffixes], path)
        if layout.ending is not None and layout.ending != suffix:  # a PNG could not hold its frames or its geometry
            suffix = layout.ending
            self._reserved -= {f"{base}{optional}".casefold() for optional in optional_suffixes}
            base = self._reserve(base, [suffix, *optional_suffixes], path)
        return ResultFiles(base, suffix, self._options)

    def _expected_suffix(self, path: Path) -> str:
        """The suffix of a file's mask, as far as can be told before reading it: a TIFF gets a TIFF."""
        try:
            is_tiff = format_name(path) == "tiff"
        except InputError:  # it is reported when the file is read
            is_tiff = False
        return ".tif" if is_tiff else self._default_suffix

    def _reserve(self, wanted: Path, suffixes: list[str], source: Path) -> Path:
        """The first of NAME, NAME-2 and so on that no other image uses, in this call or from an earlier one."""
        for number in count(1):
            base = Path(f"{wanted}-{number}") if number > 1 else wanted
            paths = [Path(f"{base}{suffix}") for suffix in suffixes]
            folded = [str(path).casefold() for path in paths]
            if self._reserved.isdisjoint(folded) and not any(files.has_other_source(path, source) for path in paths):
                break
        self._reserved.update(folded)
        for path in paths:
            if os.path.lexists(path) and path.resolve() in self._inputs:
                raise InputError(f"{path} is there already, as one of the images to predict. Choose another --out.")
            files.require_replaceable(path, self._options.overwrite)
        return base
