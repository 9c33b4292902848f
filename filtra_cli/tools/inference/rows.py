"""Each test image's truth, answer and loss: the table of `eval --rows`, and the sheet of `eval --mistakes`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from filtra_cli import text
from filtra_cli.data.cache.loaded import FittedSplit, SceneSplit, Split
from filtra_cli.data.cache.scenes import LabelledScene
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.info import Comparison

if TYPE_CHECKING:
    from filtra_cli.plots.canvas import Tile

_SHEET_IMAGES = 24
_IMAGE_COLUMNS = 6
_IMAGE_INCHES = 1.7
_SHEET_SCENES = 6
_SCENE_COLUMNS = 4  # two scenes, each with its truth and its answer
_SCENE_INCHES = 2.8
_CAPTION_LENGTH = 24  # characters that fit above a tile
_ANSWER_LENGTH = 18  # and those that fit after the word "answer"


class ComparesImages(Protocol):
    """What a task with one answer for each image has for this."""

    def compare(self, outputs: Tensor, targets: Tensor) -> list[Comparison]: ...


class ComparesScenes(Protocol):
    """What a task with an answer for each pixel has for this."""

    def compare(self, record: np.ndarray) -> Comparison: ...

    def mistake_tiles(self, network: Network, scene: LabelledScene) -> tuple[list["Tile"], Mapping[str, Any]]:
        """A tile of the truth and one of the answer, and the colours of their legend by name."""


class ImageResult(NamedTuple):
    position: int  # in the split
    loss: float
    comparison: Comparison


def _results(network: Network, split: Split) -> Iterator[ImageResult]:
    task = task_of(network)
    transforms = task.held_out_transforms(split)
    for rows in task.evaluation_batches(split):
        if isinstance(split, SceneSplit):
            loss, [record] = task.evaluate_batch(network, split, rows, transforms.select(rows))
            yield ImageResult(int(rows[0]), loss, cast(ComparesScenes, task).compare(record))
            continue
        batch = task.batch(split, rows, transforms.select(rows), network.device)
        outputs = network(batch.images).cpu()
        targets = batch.targets.cpu()
        losses = task.losses(outputs, targets).tolist()
        yield from map(ImageResult, rows.tolist(), losses, cast(ComparesImages, task).compare(outputs, targets))


@torch.no_grad()
@true_float32()
def worst_first(network: Network, split: Split) -> list[ImageResult]:
    """The result of each image, from the largest loss to the smallest."""
    return sorted(_results(freeze(network), split), key=lambda result: -result.loss)


def write_rows(results: list[ImageResult], split: Split, path: Path) -> None:
    details = list(results[0].comparison.details) if results else []
    rows = (
        [split.names[position], comparison.truth, comparison.answer, loss, *comparison.details.values()]
        for position, loss, comparison in results
    )
    with path.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        text.write_csv(file, ["path", "truth", "answer", "loss", *details], rows)


def draw_mistakes(network: Network, split: Split, results: list[ImageResult], path: Path) -> None:
    """The mistakes with the largest losses. If there is none, the right answers with the largest losses."""
    from filtra_cli.plots.canvas import GUESSED, TRUE, draw_tiles

    mistakes = [result for result in results if result.comparison.is_mistake]
    most = _SHEET_SCENES if isinstance(split, SceneSplit) else _SHEET_IMAGES
    shown = (mistakes or results)[:most]
    title = f"The {len(shown)} worst answers on {len(results):,} test images, by their loss"
    if not mistakes:
        title = f"No mistake on {len(results):,} test images; these have the largest loss"

    if isinstance(split, SceneSplit):
        tiles, legend = _scene_tiles(network, split, shown)
        draw_tiles(_in_rows(tiles, _SCENE_COLUMNS), title, path, _SCENE_INCHES, legend)
        return
    assert isinstance(split, FittedSplit)
    legend = {"truth": TRUE, "answer": GUESSED} if shown[0].comparison.true_arrows else {}
    draw_tiles(_in_rows(_image_tiles(network, split, shown), _IMAGE_COLUMNS), title, path, _IMAGE_INCHES, legend)


def _in_rows(tiles: list["Tile"], columns: int) -> list[list["Tile"]]:
    return [tiles[start : start + columns] for start in range(0, len(tiles), columns)]


def _short_name(split: Split, result: ImageResult) -> str:
    from filtra_cli.plots.canvas import caption

    return caption(Path(split.names[result.position]).name, _CAPTION_LENGTH)


def _as_words(value: str | float) -> str:
    if isinstance(value, str):
        return value or "none"
    return f"{value:.4g}"


def _image_tiles(network: Network, split: FittedSplit, results: list[ImageResult]) -> list["Tile"]:
    """Each image as the network saw it, under its name, its truth and its answer."""
    from filtra_cli.plots.canvas import Tile, caption
    from filtra_cli.plots.display import Display

    task = task_of(network)
    rows = np.array([result.position for result in results])
    transforms = task.held_out_transforms(split).select(rows)
    images = list(task.batch(split, rows, transforms, torch.device("cpu")).images.numpy())
    display = Display(images, network.spec)
    tiles = []
    for image, result in zip(images, results, strict=True):
        comparison = result.comparison
        truth = caption(_as_words(comparison.truth), _ANSWER_LENGTH)
        answer = caption(_as_words(comparison.answer), _ANSWER_LENGTH)
        if "probability" in comparison.details:
            answer += f", {comparison.details['probability']:.0%}"
        lines = f"{_short_name(split, result)}\ntruth: {truth}\nanswer: {answer}"
        tiles.append(Tile(display.rgb(image), lines, comparison.true_arrows, comparison.predicted_arrows))
    return tiles


def _scene_tiles(
    network: Network, split: SceneSplit, results: list[ImageResult]
) -> tuple[list["Tile"], Mapping[str, Any]]:
    """Each scene's truth beside its answer, and their legend."""
    task = cast(ComparesScenes, task_of(network))
    frozen = freeze(network)
    tiles = []
    legend: Mapping[str, Any] = {}
    for result in results:
        pair, legend = task.mistake_tiles(frozen, split.scenes[result.position])
        tiles += [tile._replace(text=f"{_short_name(split, result)}\n{tile.text}") for tile in pair]
    return tiles, legend
