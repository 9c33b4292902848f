"""filtra presets"""

from typing import Annotated

import typer

from filtra_cli.cli import options, output
from filtra_cli.config.layers import preset_names
from filtra_cli.config.schema import Config
from filtra_cli.config.values import to_tree, to_yaml
from filtra_cli.errors import InputError
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.registry import primary_metric_of


def _paper_figure(config: Config) -> str:
    return "" if config.paper.figure is None else f"{config.paper.figure}{primary_metric_of(config).unit}"


def presets(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this preset, resolved.")] = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """List the presets, or print one resolved."""
    if name is not None or config is not None:
        resolved = resolve(name, config, options.overrides(assignments, {}))
        if as_json:
            output.show_json([{"name": resolved.preset, **to_tree(resolved)}])
        else:
            print(to_yaml(resolved), end="")
        return
    if assignments:
        raise InputError("--set needs a preset's name or --config.")
    configs = sorted((resolve(name) for name in preset_names()), key=lambda item: item.paper.cell is not None)
    if as_json:
        output.show_json(
            [
                {"name": item.preset, "description": item.description, "task": item.task, "paper": item.paper.figure}
                for item in configs
            ]
        )
    else:
        rows = [(item.preset, item.description, _paper_figure(item)) for item in configs]
        output.show_table(["preset", "what it trains", "paper's figure"], rows, left=2)
