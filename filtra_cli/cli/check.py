"""filtra check-equivariance"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError
from filtra_cli.tools.checks.results import Report


def _json_safe(value: Any) -> Any:
    """The same nested value with `None` for each infinity and NaN, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _rounded(error: float | None) -> str:
    return "" if error is None else f"{error:.3f}"


def _show_layers(report: Report) -> None:
    rows = []
    for layer in report.layers:
        grid_error = output.plain(f"{layer.grid_error:.1e}", "green" if layer.passed else "bold red")
        verdict = "" if layer.passed else "FAILS"
        rows.append((layer.name, grid_error, verdict, _rounded(layer.interpolated_error), _rounded(layer.plain_error)))
    output.show_table(["layer", "grid error", "", "other angles", "plain CNN"], rows)


def _show_elements(report: Report) -> None:
    rows = []
    for result in report.elements:
        sampling = "grid" if result.on_grid else "interpolated"
        rows.append((result.element, sampling, f"{result.error:.1e}", f"{result.worst_layer_error:.1e}"))
    if rows:
        output.show_table(["element", "kind", "end to end", "worst layer"], rows, left=2)


def _show_verdict(report: Report) -> None:
    if not report.passed:
        output.say(f"Failed: {report.first_failure} {report.reason}.", "bold red")
    elif not report.conclusive:
        meaning = "A plain CNN would do as well." if report.angle_tolerance is None else "The grid symmetries hold."
        output.say(f"Inconclusive: {report.reason}. {meaning}", "bold yellow")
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
    untrained_config = options.untrained(run, preset, config, assignments)
    shape = options.parse_size(size)
    judge_angles = all_angles or angle_tolerance is not None
    if (images or judge_angles) and run is None and untrained_config is None:
        flag = "--images" if images else "--all-angles"
        raise InputError(f"{flag} needs a run, --preset or --config.")
    if angle_tolerance is not None and not 0 < angle_tolerance < math.inf:
        raise InputError(f"--angle-tolerance is a number above 0, not {angle_tolerance}.")

    from filtra_cli.machine.threads import use_threads
    from filtra_cli.tools.checks import angles, suite
    from filtra_cli.tools.inference.loading import trained_or_seeded_network

    use_threads(threads)
    if judge_angles and angle_tolerance is None:
        angle_tolerance = angles.TOLERANCE
    source = run or untrained_config
    if source is None:
        report = suite.check_everything(shape)
    else:
        report = suite.check_network(trained_or_seeded_network(source), shape, images or (), angle_tolerance)

    if as_json:
        output.show_json(_json_safe(asdict(report)))
    else:
        _show_layers(report)
        _show_elements(report)
        _show_verdict(report)
    raise typer.Exit(0 if report.passed else 1)
