"""A plot of the score against one varied setting."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from filtra_cli.config.values import Settings
from filtra_cli.errors import InputError
from filtra_cli.plots.canvas import caption, save
from filtra_cli.tools.report.cells import Cell, assignments_text, value_order, varying_keys
from filtra_cli.tools.report.runs import as_typed
from filtra_cli.tools.report.tables import score_heading, setting_columns

_LOG_SCALE_RATIO = 10  # of the largest value to the smallest; from here on the axis is logarithmic
_LABEL_LENGTH = 90  # characters that fit below a panel
_MARKERS = "osD^v"  # one for each round of matplotlib's ten colours


def _descriptions(cells: Sequence[Cell]) -> list[Settings]:
    """For each cell, what a table would show of its settings."""
    keys = ["model.conv", "model.group", *setting_columns(cells)]
    return [
        {"data": cell.data, "recipe": cell.recipe or "paper", **{key: cell.settings[key] for key in keys}}
        for cell in cells
    ]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _choose_setting(cells: Sequence[Cell], wanted: str | None) -> str:
    """The setting for the x axis. By default, a numeric one if any varies, and of those the one with most values."""
    descriptions = _descriptions(cells)
    keys = varying_keys(descriptions)
    if not keys:
        raise InputError(f"--plot needs runs that differ in a setting. The {cells[0].config.task} runs do not.")
    if wanted is not None:
        if wanted not in keys:
            raise InputError(f"--against takes a setting that varies among the runs: {', '.join(keys)}.")
        return wanted

    def merit(key: str) -> tuple[bool, int]:
        values = {description[key] for description in descriptions}
        return any(map(_is_number, values)), len(values)

    return max(keys, key=merit)


def series_of(cells: Sequence[Cell], key: str) -> dict[str, dict[object, Cell]]:
    """The lines of the plot by their labels. Each has the cells that differ only in `key`, by its value."""
    descriptions = _descriptions(cells)
    other_keys = [other for other in varying_keys(descriptions) if other != key]
    series: dict[str, dict[object, Cell]] = {}
    for cell, description in zip(cells, descriptions, strict=True):
        label = assignments_text({other: description[other] for other in other_keys})
        series.setdefault(label, {})[description[key]] = cell
    return series


def _draw_panel(axes: Axes, cells: Sequence[Cell], key: str) -> None:
    series = series_of(cells, key)
    values = sorted({value for points in series.values() for value in points}, key=value_order)
    numbers = [float(value) for value in values if isinstance(value, int | float) and _is_number(value)]
    all_numeric = len(numbers) == len(values)
    positions = dict(zip(values, numbers if all_numeric else range(len(values)), strict=True))
    if all_numeric and numbers[0] > 0 and numbers[-1] / numbers[0] >= _LOG_SCALE_RATIO:
        axes.set_xscale("log")

    lines = []
    for index, points in enumerate(series.values()):
        shown = [value for value in values if value in points]
        line = axes.errorbar(
            x=[positions[value] for value in shown],
            y=[points[value].mean for value in shown],
            yerr=[points[value].std or float("nan") for value in shown],
            marker=_MARKERS[index // 10 % len(_MARKERS)],
            linestyle="-" if numbers else "none",  # nothing lies between two names
            capsize=3,
        )
        lines.append(line)
    labels = [caption(as_typed(value)) for value in values]
    axes.set_xticks(list(positions.values()), labels)
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.set(xlabel=key, ylabel=score_heading(cells[0]))
    if any(cell.std is not None for cell in cells):
        axes.set_title("mean ± standard deviation over seeds", fontsize=9)
    if len(series) > 1:
        names = [caption(label, _LABEL_LENGTH) for label in series]
        axes.legend(lines, names, loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize=8, frameon=False)


def draw_scores(cells: Sequence[Cell], against: str | None, path: Path) -> None:
    """Save a panel for each task, with the score against the setting `against`, or against one that it chooses."""
    by_task: dict[str, list[Cell]] = {}
    for cell in cells:
        by_task.setdefault(cell.config.task, []).append(cell)
    figure = Figure((6 * len(by_task), 4))
    for panel, task_cells in enumerate(by_task.values(), 1):
        _draw_panel(figure.add_subplot(1, len(by_task), panel), task_cells, _choose_setting(task_cells, against))
    save(figure, path)
