"""The list of tasks. To add one, import its folder and put its `INFO` in `TASK_INFOS`. Imports no torch."""

from collections.abc import Callable
from operator import attrgetter

from filtra_cli.config.schema import Config
from filtra_cli.errors import InputError, suggest
from filtra_cli.tasks import classify, direction, measured_direction, multilabel, objects, regress, segment
from filtra_cli.tasks.info import PrimaryMetric, TaskInfo

TASK_INFOS = [
    classify.INFO,
    direction.INFO,
    measured_direction.INFO,
    multilabel.INFO,
    regress.INFO,
    segment.INFO,
    segment.SCENE_INFO,
    objects.INFO,
]
# The primary metric for each value of `--task`.
TASKS = {info.task: info.primary_metric for info in TASK_INFOS if info.when is None}


def find_task(task: str, setting: Callable[[str], object]) -> TaskInfo:
    """The last entry of that name whose `when` is empty or set. `setting` returns the value of a dotted key."""
    if task not in TASKS:
        raise InputError(f"task must be one of {', '.join(TASKS)}, not '{task}'.{suggest(task, TASKS)}")
    named = [info for info in TASK_INFOS if info.task == task]
    applicable = [info for info in named if info.when is None or setting(info.when)]
    return applicable[-1]


def task_info(config: Config) -> TaskInfo:
    return find_task(config.task, lambda key: attrgetter(key)(config))


def primary_metric_of(config: Config) -> PrimaryMetric:
    return task_info(config).primary_metric


def check_task(config: Config) -> None:
    """Refuse an unknown task, and data that the task cannot learn from."""
    info = task_info(config)
    if config.data.angle_column and not info.angles:
        flags = " or ".join(f"--task {other.task}" for other in TASK_INFOS if other.angles)
        raise InputError(f"--angle-column needs {flags}.")
    if config.data.unlabelled and not info.unlabelled:
        flags = " or ".join(f"--task {other.task}" for other in TASK_INFOS if other.unlabelled)
        raise InputError(f"--unlabelled works only with {flags}, and this task is {config.task}. Train without it.")
