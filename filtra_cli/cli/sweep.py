"""filtra sweep"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from filtra_cli.cli import options, output
from filtra_cli.cli.setting_flags import by_setting, with_setting_flags
from filtra_cli.config.settings import SETTINGS
from filtra_cli.errors import FiltraError, InputError
from filtra_cli.tools.report.runs import as_typed
from filtra_cli.tools.sweep.command import Placement, run_sweep
from filtra_cli.tools.sweep.plan import matching_presets, parse_grid, plan


def _show_runs(rows: list[dict[str, Any]]) -> None:
    header = ["run", "status", *rows[0]["settings"]]
    lines = [[Path(row["run"]).name, row["status"], *map(as_typed, row["settings"].values())] for row in rows]
    output.show_table(header, lines, left=len(header))


def _parse_devices(text: str | None) -> list[str]:
    """The devices in `--devices`. A bare number is that GPU."""
    names = [] if text is None else [name.strip() for name in text.split(",")]
    return [SETTINGS["train.device"].parse(f"cuda:{name}" if name.isdigit() else name) for name in names]


@with_setting_flags
def sweep(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the runs.", show_default=False)],
    presets: Annotated[
        list[str] | None, typer.Option("--preset", metavar="PATTERN", help="A preset or a pattern; repeatable.")
    ] = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    grid: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Try each value of a setting; repeatable.")
    ] = None,
    seeds: Annotated[str | None, typer.Option(metavar="N,N", help="Train each combination with these seeds.")] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=1000, help="Runs at a time; by default one for each device.")
    ] = None,
    devices: Annotated[str | None, typer.Option(metavar="A,B", help="Spread the runs, as over cuda:0,cuda:1.")] = None,
    slurm: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="Submit to Slurm, with this option of sbatch.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and list the runs, and train none.")] = False,
    as_json: options.Json = False,
    **flags: object,
) -> None:
    """Train every combination of presets, settings and seeds.

    The same command again does only what is left. `filtra report DIR` makes the table.

    \b
    Examples:
      filtra sweep --out groups --data tiles --grid model.group=c4,d4 --seeds 0,1,2
      filtra sweep --out kmnist --preset 'kmnist-*-reg' --devices cuda:0,cuda:1
      filtra sweep --out kmnist --preset 'kmnist-*-reg' --slurm gpus=1 --slurm time=240
    """
    fixed = options.overrides(assignments, by_setting(flags))
    values = parse_grid(grid or [], seeds)
    keys = fixed.keys() | values.keys()
    if not presets and config is None and "data.path" not in keys:
        raise InputError("Say what to train, with --preset, --config or --data.")
    if devices is not None and ("train.device" in keys or slurm):
        raise InputError("--devices goes with neither --device nor --slurm. On Slurm, use --slurm gpus=1.")

    out = out.expanduser()
    runs = plan(out, matching_presets(presets or []), config, fixed, values)
    rows = run_sweep(out, runs, Placement(jobs, _parse_devices(devices), slurm or []), dry_run)
    if as_json:
        output.show_json(rows)
    else:
        _show_runs(rows)

    if dry_run:
        return
    failed = [row for row in rows if row["status"] == "failed"]
    if failed:
        raise FiltraError(
            f"{len(failed)} of {len(rows)} runs failed. The same command tries the unfinished ones again.\n"
            f"{failed[0]['run']}: {failed[0]['problem']}"
        )
    if not as_json:
        output.note(f"For the table: {output.command_name()} report {shlex.quote(str(out))}")
