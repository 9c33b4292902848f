"""Finding the file that a table's cell names."""

import re
from collections.abc import Iterator, Sequence

from filtra_cli.io.listing import stem
from filtra_cli.text import nfc


def _forms(name: str) -> Iterator[tuple[int, str]]:
    """Ever looser spellings of a file's name: as it is, without its ending, in any case, and as a bare number."""
    bare = stem(name)
    yield from enumerate([name, bare, bare.casefold()])
    # A spreadsheet drops an id's leading zeros, and pandas may make it a float.
    if number := re.fullmatch(r"0*([0-9]+?)(?:\.0+)?", bare):
        yield 3, number[1]


class Names:
    """Files by what a table may call them: a name, a bare id, or a path from anywhere, with either slash."""

    def __init__(self, files: Sequence[tuple[str, ...]]) -> None:
        self.files, self._index = files, dict[tuple[int, str], list[int]]()
        for number, parts in enumerate(files):
            for form in _forms(nfc(parts[-1])):
                self._index.setdefault(form, []).append(number)
        self._by_folder: dict[tuple[int, str], dict[tuple[str, ...], list[int]]] = {}

    def _folders(self, number: int) -> tuple[str, ...]:
        """From the innermost outwards."""
        return tuple(nfc(part).casefold() for part in self.files[number][-2::-1])

    def _below(self, form: tuple[int, str], folders: tuple[str, ...]) -> list[int]:
        """Of the files with one name, those whose path ends the given one, or else those whose path it ends."""
        if form not in self._by_folder:
            self._by_folder[form] = {}
            for number in self._index[form]:
                self._by_folder[form].setdefault(self._folders(number), []).append(number)
        places = self._by_folder[form]  # each patient may have a 1.png, so these are not searched one by one
        inner = next((places[folders[:n]] for n in range(len(folders), -1, -1) if folders[:n] in places), None)
        return inner or [n for place, numbers in places.items() if place[: len(folders)] == folders for n in numbers]

    def find(self, cell: str) -> list[int]:
        """The files that fit best: none, one, or several if the cell does not tell them apart."""
        name, *folders = [part for part in reversed(re.split(r"[\\/]", cell)) if part not in ("", ".")] or [""]
        for form in filter(self._index.__contains__, _forms(name)):
            if found := self._below(form, tuple(map(str.casefold, folders))) if folders else self._index[form]:
                return found
        return []
