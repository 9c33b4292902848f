"""Tables as LaTeX that needs no package, and in which users' text stays text."""

import unicodedata
from collections.abc import Iterable
from itertools import groupby

from filtra_cli.messages import escape_controls
from filtra_cli.tools.report.tables import Entry, Table

_WRAPPED_LENGTH = 50  # characters; a column with a longer entry, such as a command, is set as paragraphs
_WIDE_TABLE = 9  # columns; more of them fit the width of a page only in a smaller font

_SYMBOLS = {
    **{character: "\\" + character for character in "#%&_{}"},
    # In braces, these cannot be taken for an argument of the `\\` that ends the row before.
    **{character: "{" + character + "}" for character in "[*"},
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "$": r"\$",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\n": " ",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}
# The command for each combining accent that LaTeX's default fonts have.
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


def _escape_character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isascii():
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    code_point = f"{{[U+{ord(character):04X}]}}"
    if not character.isprintable():
        return code_point
    # XeLaTeX and LuaLaTeX read any character. pdfLaTeX would stop at it, and gets its number instead.
    return rf"\ifdefined\Umathcode {character}\else{code_point}\fi{{}}"


def escape(text: str) -> str:
    """LaTeX that prints `text` as it is."""
    characters = unicodedata.normalize("NFC", escape_controls(text))
    escaped = "".join(map(_escape_character, characters))
    return escaped.replace("--", "-{}-{}")  # or two hyphens would become one dash


def _entry(entry: Entry) -> str:
    if isinstance(entry, str):
        return escape(entry)
    return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(map(escape, entry)) + r"\end{tabular}"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _column_types(table: Table) -> str:
    types = []
    for index, entries in enumerate(zip(*table.text_rows(), strict=True)):
        if index >= table.text_columns:
            types.append("r")
        elif max(map(len, entries)) > _WRAPPED_LENGTH:
            types.append(r"p{0.4\linewidth}")
        else:
            types.append("l")
    return "".join(types)


def _header(table: Table) -> list[str]:
    """One line, or in the paper's layout two: each data set spans the columns of its groups."""
    if not table.paper_columns:
        return [_row(map(escape, table.header))]
    datasets = [""] * table.text_columns
    for dataset, columns in groupby(table.paper_columns, key=lambda column: column[0]):
        datasets.append(rf"\multicolumn{{{len(list(columns))}}}{{c}}{{{escape(dataset)}}}")
    names = [escape(name) for name in table.header[: table.text_columns]]
    groups = [rf"$\mathrm{{{group[0].upper()}}}_{{{group[1:]}}}$" for _, group in table.paper_columns]
    return [_row(datasets), _row(names + groups)]


def to_latex(table: Table) -> str:
    """A `table*` environment to `\\input` in a document. The notes are part of its caption."""
    caption = " ".join([f"{table.title}.", *table.file_warnings])
    lines = [
        r"\begin{table*}",
        r"\centering\setlength{\tabcolsep}{2pt}",
        r"\scriptsize" if len(table.header) > _WIDE_TABLE else r"\footnotesize",
        rf"\caption{{{escape(caption)}}}",
        rf"\begin{{tabular}}{{{_column_types(table)}}}",
        r"\hline",
        *_header(table),
        r"\hline",
        *(_row(map(_entry, row)) for row in table.rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
