"""Where a checkpoint came from, for an export to record."""

from typing import Any, NamedTuple

from filtra_cli.runs.checkpoints import Checkpoint
from filtra_cli.runs.folder import RunFolder, read_result
from filtra_cli.tasks.registry import primary_metric_of


class Provenance(NamedTuple):
    """What is not known for certain is `None`.

    Attributes:
        run: The name of the run folder that holds the checkpoint.
        step: The training steps that these weights have had.
        score: The primary `metric`, and its `validation` and `test` values. Only a finished run's `best.pt` has one.
        checkpoint_sha256: The hash of the checkpoint file, as `sha256sum` prints it.
    """

    run: str | None = None
    step: int | None = None
    score: dict[str, Any] | None = None
    checkpoint_sha256: str | None = None


def provenance_of(checkpoint: Checkpoint) -> Provenance:
    folder = RunFolder(checkpoint.path.parent)
    is_in_run = checkpoint.path in folder.checkpoints and folder.config_file.is_file()
    run_name = folder.path.resolve().name if is_in_run else None
    step = None
    score = None
    if checkpoint.training is not None:
        step = checkpoint.training["progress"]["step"]
    elif checkpoint.path == folder.best and folder.result.is_file():
        result = read_result(folder.result)
        metric = primary_metric_of(checkpoint.config).metric
        step = result.get("best_step")
        score = {"metric": metric, "validation": result.get(f"val_{metric}"), "test": result.get(metric)}
    return Provenance(run_name, step, score, checkpoint.sha256)
