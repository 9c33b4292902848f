"""What a run says of itself, before it trains and when it has finished."""

from typing import Any

from filtra_cli.config.schema import Config, ModelConfig
from filtra_cli.config.user_code import is_user_code
from filtra_cli.config.values import to_tree
from filtra_cli.machine import devices
from filtra_cli.models.network import count_weights
from filtra_cli.runs.paths import with_short_paths
from filtra_cli.runs.resolve import changes_from_preset, preset_of
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.registry import primary_metric_of
from filtra_cli.training.loop import Loop


def _describe_layers(model: ModelConfig) -> str:
    if is_user_code(model.backbone):
        return "baseline" if model.conv == "vanilla" else "your own layers"
    if model.pretrained:
        copies = "one copy" if model.conv == "vanilla" else "the copies"
        return f"{copies} of a pretrained {model.pretrained}"
    if model.conv == "filtra":
        return f"filtra, {model.basis} basis"
    return model.conv


def overview(loop: Loop) -> dict[str, str]:
    """The labelled lines that `train` shows before the first step."""
    data = loop.data
    spec = data.spec
    model = loop.config.model
    weights = count_weights(loop.stepper.network)

    images = f"{len(data.train):,} train, {len(data.val):,} validation, {len(data.test):,} test"
    if data.pool:
        images += f", {len(data.pool):,} unlabelled"
    channels = "1 channel" if spec.channels == 1 else f"{spec.channels} channels"
    training = f"{loop.total_steps:,} steps of {loop.batch_size} {loop.task.sample_noun}"
    if loop.progress.step:
        training += f", from step {loop.progress.step}"
    device = f"{loop.stepper.device}, {loop.stepper.precision}"
    if loop.ranks.size > 1:
        device += f", {loop.ranks.size} ranks"
    return {
        "run": str(loop.folder.path),
        "images": images,
        "input": f"{spec.size}x{spec.size}, {channels}",
        "task": loop.task.describe(),
        "network": f"{model.group.upper()} {model.backbone} ({_describe_layers(model)}), {weights:,} weights",
        "training": training,
        "device": device,
    }


def _test_results(config: Config, test: Score | None) -> dict[str, Any]:
    if test is None:
        return {"samples": 0, primary_metric_of(config).metric: None, "intervals": {}, "loss": None}
    return {"samples": test.samples, **test.metrics, "intervals": test.intervals, "loss": test.loss}


def summary(loop: Loop, test: Score | None) -> dict[str, Any]:
    """What `train --json` prints. `test` is `None` if the run was not tested."""
    config = loop.config
    progress = loop.progress
    primary = primary_metric_of(config)
    validation_key = f"val_{primary.metric}"
    validation_by_step = {row["step"]: row[validation_key] for row in progress.validations}
    result = {
        "preset": config.preset,
        "task": config.task,
        **_test_results(config, test),
        validation_key: validation_by_step.get(progress.best_step),
        "val_samples": len(loop.data.val),
        "first_loss": progress.history[0]["loss"],
        "last_loss": progress.history[-1]["loss"],
        "steps": progress.step,
        "best_step": progress.best_step,
        "train_samples": len(loop.data.train),
        "weights": count_weights(loop.stepper.network),
        "minutes": round(progress.seconds / 60, 2),
        "overhead_percent": loop.meter.overhead_percent,
        "hardware": devices.hardware(loop.stepper.device),
        "ranks": loop.ranks.size,
        "dtype": loop.stepper.precision,
    }
    other_metrics = [metric.key for metric in primary.also]
    if "precision" not in other_metrics:  # The manual gives `dtype` this second name, unless a metric has it.
        result["precision"] = loop.stepper.precision
    if loop.data.remake is not None:
        result["remake"] = loop.data.remake
    return result


def _preset_steps(loop: Loop, config: Config) -> int:
    """How many steps the config's preset would have taken on this data."""
    train = preset_of(config).train
    epochs = train.epochs or loop.task.automatic_epochs(loop.steps_per_epoch)
    steps = epochs * loop.steps_per_epoch
    return min(steps, train.max_steps or steps)


def provenance(loop: Loop) -> dict[str, Any]:
    """What result.json holds besides the summary."""
    config = with_short_paths(loop.config)  # Results are what people pass around.
    return {
        "versions": devices.versions(),
        "config": to_tree(config),
        "validation": loop.progress.validations,
        "changes": changes_from_preset(config),
        "preset_steps": _preset_steps(loop, config),
    }
