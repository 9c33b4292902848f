"""Judging ONNX models of one network against each other, on its validation images."""

from functools import partial
from typing import Any

import numpy as np
import onnx

from filtra_cli.data.cache.loaded import SceneSplit, Split
from filtra_cli.models.network import Network
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.onnx_runner import OnnxRunner
from filtra_cli.tasks.scoring import score
from filtra_cli.tasks.torch_runner import RunnerNetwork, symmetries_of
from filtra_cli.tools.bench.meters import median_seconds
from filtra_cli.tools.export.onnx_format import runner_for
from filtra_cli.tools.export.parities import EVEN, Parity

# Enough to find the ranges of the activations, in a few seconds.
_SAMPLE_IMAGES = 256
_SAMPLE_SCENES = 8
_MAX_SCENE_SIDE = 512
_BATCH_SIZE = 32
_TIMING_ROUNDS = 5


def _evenly_spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _scene_sample(network: Network, split: SceneSplit, position: int, parity: Parity) -> np.ndarray:
    """The middle of a scene as a batch of one, at a size that the graph for that parity takes."""
    scene = split.scenes[position]
    spans = []
    padding = [(0, 0)]
    for length, remainder in zip(scene.shape, parity, strict=True):
        side = network.stride * max(1, min(length, _MAX_SCENE_SIDE) // network.stride) + remainder
        start = max(0, (length - side) // 2)
        spans.append(slice(start, min(length, start + side)))
        padding.append((0, max(0, side - length)))
    return np.pad(scene.window(*spans), padding, "edge")[None]


def sample_batches(network: Network, split: Split, parity: Parity = EVEN) -> list[np.ndarray]:
    """Some of the split's images, as the network's input."""
    if isinstance(split, SceneSplit):
        positions = _evenly_spaced(len(split), _SAMPLE_SCENES).tolist()
        return [_scene_sample(network, split, position, parity) for position in positions]
    task = task_of(network)
    transforms = task.held_out_transforms(split)
    chosen = _evenly_spaced(len(split), _SAMPLE_IMAGES)
    batches = np.split(chosen, range(_BATCH_SIZE, len(chosen), _BATCH_SIZE))
    return [task.batch(split, rows, transforms.select(rows), network.device).images.numpy() for rows in batches]


def _quarter_turn_error(runner: OnnxRunner, network: Network, images: np.ndarray) -> float | None:
    """How far the outputs are from rotating with the images, relative to the largest; `None` if they need not."""
    for symmetry in symmetries_of(network):
        if symmetry.quarter_turns == 1 and not symmetry.flip:
            outputs = runner.infer(images)
            restored = symmetry.undo_on_output(runner.infer(symmetry.apply_to_input(images)))
            return float(np.abs(restored - outputs).max() / np.abs(outputs).max())
    return None


def compare(models: dict[str, onnx.ModelProto], network: Network, split: Split) -> dict[str, dict[str, Any]]:
    """For each model by its name: the primary metric, `bytes`, `seconds_per_image` and `quarter_turn_error`."""
    metric = task_of(network).primary_metric.metric
    images = sample_batches(network, split)[0]
    runners = {name: runner_for(model, "The export") for name, model in models.items()}
    works = {name: partial(runner.infer, images) for name, runner in runners.items()}
    seconds = median_seconds(works, network.device, _TIMING_ROUNDS)
    return {
        name: {
            f"val_{metric}": score(RunnerNetwork(runner), split).metrics[metric],
            "bytes": models[name].ByteSize(),
            "seconds_per_image": seconds[name] / len(images),
            "quarter_turn_error": _quarter_turn_error(runner, network, images),
        }
        for name, runner in runners.items()
    }
