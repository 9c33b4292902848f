"""filtra check-equivariance"""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError

if TYPE_CHECKING:
    from filtra_cli.tools.checks.equivariance import Report


def _json_safe(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _merged(reports: dict[str, "Report"]) -> "Report":
    """Many reports as one, with a line for each."""

    def worst(key: str) -> Any:
        return max((value for report in reports.values() if (value := getattr(report, key)) is not None), default=None)

    name, deciding = next((item for item in reports.items() if not item[1].passed), next(iter(reports.items())))
    return replace(
        deciding,
        grid_error=worst("grid_error"),
        interpolated_error=worst("interpolated_error"),
        plain_error=worst("plain_error"),
        first_failure=None if deciding.passed else f"{name}: {deciding.first_failure}",
        layers=[
            replace(report.layers[-1], name=name, passed=report.passed, grid_error=report.grid_error)
            for name, report in reports.items()
        ],
        elements=[],
    )


def _show(report: "Report") -> None:
    def rounded(error: float | None) -> str:
        return "" if error is None else f"{error:.3f}"

    rows = [
        (
            layer.name,
            output.plain(f"{layer.grid_error:.1e}", "green" if layer.passed else "bold red"),
            "" if layer.passed else "FAILS",
            rounded(layer.interpolated_error),
            rounded(layer.plain_error),
        )
        for layer in report.layers
    ]
    output.show_table(["layer", "grid error", "", "other angles", "plain CNN"], rows)
    if report.elements:
        output.show_table(
            ["element", "kind", "end to end", "worst layer"],
            [
                (
                    item.element,
                    "grid" if item.on_grid else "interpolated",
                    f"{item.error:.1e}",
                    f"{item.worst_layer_error:.1e}",
                )
                for item in report.elements
            ],
            left=2,
        )
    if not report.passed:
        output.say(f"Failed: {report.first_failure} {report.reason}.", "bold red")
    elif not report.conclusive:
        rest = "A plain CNN would do as well." if report.angle_tolerance is None else "The grid symmetries hold."
        output.say(f"Inconclusive: {report.reason}. {rest}", "bold yellow")
    else:
        output.say(
            f"Passed: grid symmetries hold to {report.grid_error:.1e} (limit {report.tolerance:.0e}).", "bold green"
        )
    if report.angle_error is not None:
        output.say(
            f"Other angles move the output by {report.angle_error:.3f} of what another image would (limit "
            f"{report.angle_tolerance:g}). Resampling the input alone moves it by {report.resampling_error:.3f}, "
            "which is not counted."
        )
    elif report.interpolated_error is not None:
        output.say("Other angles need interpolation and cannot be exact; compare them with the plain CNN's error.")


def check(
    run: options.OptionalRun = None,
    preset: options.Preset = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    size: options.Size = None,
    images: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Try the other angles on these images.")
    ] = None,
    all_angles: Annotated[bool, typer.Option("--all-angles", help="Also judge the angles off the pixel grid.")] = False,
    angle_tolerance: Annotated[
        float | None, typer.Option(metavar="X", help="Their limit, 0.3 by default; implies --all-angles.")
    ] = None,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Measure equivariance, layer by layer and end to end."""
    untrained, shape = options.untrained(run, preset, config, assignments), options.parse_size(size)
    all_angles |= angle_tolerance is not None
    if (images or all_angles) and run is None and untrained is None:
        raise InputError(f"{'--images' if images else '--all-angles'} needs a run, --preset or --config.")
    if angle_tolerance is not None and not 0 < angle_tolerance < math.inf:
        raise InputError(f"--angle-tolerance is a number above 0, not {angle_tolerance}.")
    from filtra_cli.machine.threads import use_threads
    from filtra_cli.runs.checkpoints import read_checkpoint
    from filtra_cli.tasks.build import seeded_network
    from filtra_cli.tools.checks import angles, suite

    use_threads(threads)
    limit = angle_tolerance or angles.TOLERANCE if all_angles else None
    if run is not None:
        report = suite.check_network(read_checkpoint(run).network(), shape, images or (), limit)
    elif untrained is not None:
        report = suite.check_network(seeded_network(untrained), shape, images or (), limit)
    else:
        report = _merged(suite.check_everything(shape))
    if as_json:
        output.show_json(_json_safe(asdict(report)))
    else:
        _show(report)
    raise typer.Exit(0 if report.passed else 1)
