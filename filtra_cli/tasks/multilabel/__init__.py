"""Any number of classes for each image."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.multilabel.task import Multilabel


def _load() -> type["Multilabel"]:
    from filtra_cli.tasks.multilabel.task import Multilabel

    return Multilabel


MEAN_AP = PrimaryMetric(
    "mean_ap", "mean AP", "%", "Mean average precision, %", also=(SecondaryMetric("f1", "Mean F1", "%"),)
)
INFO = TaskInfo("multilabel", MEAN_AP, _load, recipes=("bases/multilabel", "bases/pretrained-multilabel"))
