"""What a finished run says of itself."""

from pathlib import Path
from typing import Any

from filtra_cli.config.layers import PATH_KEYS
from filtra_cli.config.schema import Config
from filtra_cli.config.values import build, settings_of, to_tree
from filtra_cli.machine import devices
from filtra_cli.models.network import count_weights
from filtra_cli.runs.resolve import changes_from_preset, preset_of
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.training.loop import Loop


def summary(loop: Loop, test: Score | None) -> dict[str, Any]:
    """What `train` prints. `precision` is the `dtype` too, unless the task has a score of that name."""
    config, progress, stepper = loop.config, loop.progress, loop.stepper
    best = next((row for row in progress.validations if row["step"] == progress.best_step), {})
    return {
        "preset": config.preset,
        "task": config.task,
        "samples": test.samples if test else 0,
        **(test.metrics if test else {primary_metric_of(config).metric: None}),
        "intervals": test.intervals if test else {},
        "loss": test.loss if test else None,
        f"val_{primary_metric_of(config).metric}": best.get(f"val_{primary_metric_of(config).metric}"),
        "val_samples": len(loop.data.val),
        "first_loss": progress.history[0]["loss"],
        "last_loss": progress.history[-1]["loss"],
        "steps": progress.step,
        "best_step": progress.best_step,
        **({} if loop.data.remake is None else {"remake": loop.data.remake}),
        "train_samples": len(loop.data.train),
        "weights": count_weights(stepper.network),
        "minutes": round(progress.seconds / 60, 2),
        "overhead_percent": loop.meter.overhead_percent,
        "dtype": stepper.precision,
        **(
            {}
            if any(key == "precision" for key, *_ in primary_metric_of(config).also)
            else {"precision": stepper.precision}
        ),
        "hardware": devices.hardware(stepper.device),
        "ranks": loop.ranks.size,
    }


def _without_folders(config: Config) -> Config:
    """The config with each path cut to its last part, since results are what people pass around."""
    settings = settings_of(config)
    return build(settings | {key: Path(settings[key]).name for key in PATH_KEYS if settings[key]})


def provenance(loop: Loop) -> dict[str, Any]:
    """What result.json holds besides. `preset_steps` is how long the preset would have trained."""
    config, each = _without_folders(loop.config), loop.steps_per_epoch
    preset = preset_of(config).train
    steps = each * (preset.epochs or loop.task.automatic_epochs(each))
    return {
        "versions": devices.versions(),
        "config": to_tree(config),
        "validation": loop.progress.validations,
        "changes": changes_from_preset(config),
        "preset_steps": min(steps, preset.max_steps or steps),
    }
