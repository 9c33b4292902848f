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


def _paper_score(config: Config) -> str:
    if config.paper.figure is None:
        return ""
    return f"{config.paper.figure}{primary_metric_of(config).unit}"


def _show_one(config: Config, as_json: bool) -> None:
    if as_json:
        output.show_json([{"name": config.preset, **to_tree(config)}])
    else:
        print(to_yaml(config), end="")


def _summary(config: Config) -> dict[str, object]:
    return {"name": config.preset, "description": config.description, "task": config.task, "paper": config.paper.figure}


def _show_all(as_json: bool) -> None:
    configs = [resolve(name) for name in preset_names()]
    configs.sort(key=lambda config: config.paper.cell is not None)  # the paper's many presets go last
    if as_json:
        output.show_json([_summary(config) for config in configs])
    else:
        rows = [(config.preset, config.description, _paper_score(config)) for config in configs]
        output.show_table(["preset", "what it trains", "paper's figure"], rows, left=2)


def presets(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this preset, resolved.")] = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """List the presets, or print one resolved."""
    if name is not None or config is not None:
        _show_one(resolve(name, config, options.overrides(assignments, {})), as_json)
    elif assignments:
        raise InputError("--set needs a preset's name or --config.")
    else:
        _show_all(as_json)
