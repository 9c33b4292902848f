"""Finding the file that a table's cell names."""

import copy
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import final

from filtra_cli.io.listing import stem
from filtra_cli.text import nfc

Folders = tuple[str, ...]  # from the innermost outwards, without their case
_Form = tuple[int, str]  # how loose a spelling is, and the spelling

_BARE_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")  # a spreadsheet drops leading zeros, and pandas may add ".0"
_SLASH = re.compile(r"[\\/]")


def _forms(name: str) -> Iterator[_Form]:
    """Ever looser spellings of a file's name: as it is, without its ending, in any case, and as a bare number."""
    yield 0, name
    bare = stem(name)
    yield 1, bare
    yield 2, bare.casefold()
    if number := _BARE_NUMBER.fullmatch(bare):
        yield 3, number[1]


def _as_folders(outermost_first: Sequence[str]) -> Folders:
    return tuple(nfc(name).casefold() for name in reversed(outermost_first))


def _name_and_folders(cell: str) -> tuple[str, Folders]:
    parts = [part for part in _SLASH.split(cell) if part not in ("", ".")]
    if not parts:
        return "", ()
    return parts[-1], _as_folders(parts[:-1])


def _common_length(first: Folders, second: Folders) -> int:
    """How many folders agree, from the innermost outwards."""
    length = 0
    while length < min(len(first), len(second)) and first[length] == second[length]:
        length += 1
    return length


@final
class _Namesakes:
    """Files of one name, indexed by their folders. Each of many patients may have a 1.png."""

    def __init__(self, folders_by_number: dict[int, Folders]) -> None:
        self._in: dict[Folders, list[int]] = {}
        self._ending_in: dict[Folders, list[int]] = {}
        for number, folders in folders_by_number.items():
            self._in.setdefault(folders, []).append(number)
            for length in range(1, len(folders)):
                self._ending_in.setdefault(folders[:length], []).append(number)

    def find(self, folders: Folders) -> list[int]:
        """The files whose path ends the given one, or else those whose path it ends."""
        for length in range(len(folders), -1, -1):
            if folders[:length] in self._in:
                return self._in[folders[:length]]
        return self._ending_in.get(folders, [])


@final
class Names:
    """Files by what a table may call them: a name, a bare id, or a path from anywhere, with either slash."""

    def __init__(self, files: Sequence[tuple[str, ...]]) -> None:
        self.files = files
        self._numbers: dict[_Form, list[int]] = {}
        for number, parts in enumerate(files):
            for form in _forms(nfc(parts[-1])):
                self._numbers.setdefault(form, []).append(number)
        self._namesakes: dict[_Form, _Namesakes] = {}
        self._foreign_cells: set[str] = set()

    def _in_folders(self, form: _Form, folders: Folders) -> list[int]:
        namesakes = self._namesakes.get(form)
        if namesakes is None:
            numbers = self._numbers[form]
            namesakes = _Namesakes({number: _as_folders(self.files[number][:-1]) for number in numbers})
            if len(numbers) > 1:
                self._namesakes[form] = namesakes
        return namesakes.find(folders)

    def find(self, cell: str) -> list[int]:
        """The files that fit best, as positions in `files`: none, one, or several if the cell fits them alike."""
        if cell in self._foreign_cells:
            return []
        name, folders = _name_and_folders(cell)
        for form in _forms(name):
            if form in self._numbers:
                numbers = self._in_folders(form, folders) if folders else self._numbers[form]
                if numbers:
                    return numbers
        return []

    def folders_above(self, cell: str) -> Folders:
        """The folders in a cell that lie above the root of the file that it names."""
        _, folders = _name_and_folders(cell)
        numbers = self.find(cell) if folders else []
        return folders[len(self.files[numbers[0]]) - 1 :] if numbers else ()

    def within(self, root: Path, cells: Iterable[str]) -> "Names":
        """These names, but such that cells which name files outside `root` find none.

        A path may come from another machine, so it need not agree with the root's. But if the root is `data/train`
        and some cells say `train/0.png`, then `val/0.png` is another file.
        """
        root_folders = _as_folders(Path(os.path.abspath(root)).parts)
        agreement = {}
        for cell in set(cells):
            if folders := self.folders_above(cell):
                agreement[cell] = _common_length(folders, root_folders)
        best = max(agreement.values(), default=0)
        names = copy.copy(self)
        names._foreign_cells = {cell for cell, length in agreement.items() if length < best}
        return names
