"""A class for each pixel."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.segment.task import Segment


def _load() -> type["Segment"]:
    from filtra_cli.tasks.segment.task import Segment

    return Segment


DICE = PrimaryMetric("dice", "Dice", "%", "Dice, %", also=(SecondaryMetric("iou", "IoU", "%"),))
INFO = TaskInfo("segment", DICE, _load, recipes=("segment", "bases/pretrained-segment"))
# Labels in a file of their own are those of a large scene, which has its own presets.
SCENE_INFO = INFO._replace(recipes=("bases/scene", "bases/pretrained-scene"), when="data.labels")
