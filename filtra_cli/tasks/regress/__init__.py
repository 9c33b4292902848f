"""A number for each image."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.regress.task import Regress


def _load() -> type["Regress"]:
    from filtra_cli.tasks.regress.task import Regress

    return Regress


MAE = PrimaryMetric("mae", "mean absolute error", "", "Mean absolute error", also=(SecondaryMetric("r2", "R²"),))
INFO = TaskInfo("regress", MAE, _load, recipes=("bases/regress", "bases/pretrained-regress"))
