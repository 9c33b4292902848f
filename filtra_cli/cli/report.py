"""filtra report"""

from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli import files
from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.tools.report.cells import gather, summaries
from filtra_cli.tools.report.latex import to_latex
from filtra_cli.tools.report.markdown import to_markdown
from filtra_cli.tools.report.runs import SPLITS, as_typed, read_runs
from filtra_cli.tools.report.tables import Table, details_table, score_tables

FORMATS = ("table", "markdown", "csv", "latex")
_FORMAT_ALIASES = {"md": "markdown", "tex": "latex"}

# The most columns of scores in the paper's layout.
_TERMINAL_COLUMNS = 4
_PAGE_COLUMNS = 10  # all of the paper's five data sets, under both groups


def _show_csv(rows: list[dict[str, Any]]) -> None:
    """The rows of the JSON, with a column for each of their `settings`."""
    flat_rows = []
    for row in rows:
        flat = {key: value for key, value in row.items() if key != "settings"}
        flat["seeds"] = " ".join(map(str, row["seeds"]))
        flat |= {key: as_typed(value) for key, value in row["settings"].items()}
        flat_rows.append(flat)
    output.show_csv(list(flat_rows[0]), [list(row.values()) for row in flat_rows])


def _show_table(table: Table, output_format: str) -> None:
    if output_format == "markdown":
        print(to_markdown(table))
    elif output_format == "latex":
        print(to_latex(table))
    else:
        output.show_table(table.header, table.text_rows(), table.title, left=table.text_columns)
        for note in table.file_warnings:
            output.say(note)


def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Runs, or folders that hold runs.")],
    output_format: Annotated[
        str, typer.Option("--format", metavar="NAME", help=f"One of {', '.join(FORMATS)}.")
    ] = "table",
    split: Annotated[str, typer.Option(metavar="|".join(SPLITS), help="Use val to choose among settings.")] = "test",
    with_details: Annotated[bool, typer.Option("--details", help="List each run's command and minutes.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot the score against a varied setting: .png, .svg or .pdf.")
    ] = None,
    against: Annotated[str | None, typer.Option(metavar="KEY", help="That setting; by default a numeric one.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Tabulate runs, with the mean and standard deviation over their seeds."""
    output_format = _FORMAT_ALIASES.get(output_format.lower(), output_format.lower())
    if output_format not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{output_format}'.")
    if split not in SPLITS:
        raise InputError(f"--split is {' or '.join(SPLITS)}, not '{split}'.")
    if against is not None and plot is None:
        raise InputError("--against needs --plot FILE.")
    if plot is not None:
        plot = files.prepare_output(plot, options.PLOT_SUFFIXES)
        files.require_replaceable(plot, overwrite)

    scored_runs, unscored = read_runs(runs, split)
    for path in unscored:
        output.note(f"Left out, as it has no {SPLITS[split]} score: {path}", "yellow")
    cells = gather(scored_runs)
    if plot is not None:
        from filtra_cli.tools.report.plot import draw_scores

        with files.writing_output(plot, overwrite) as staged:
            draw_scores(cells, against, staged)
        output.note(f"Wrote {plot}")

    if as_json:
        output.show_json(summaries(cells))
    elif output_format == "csv":
        _show_csv(summaries(cells))
    else:
        tables = score_tables(cells, _TERMINAL_COLUMNS if output_format == "table" else _PAGE_COLUMNS)
        if with_details:
            tables.append(details_table(cells))
        for table in tables:
            _show_table(table, output_format)
