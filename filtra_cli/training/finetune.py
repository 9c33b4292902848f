"""Starting from the weights of another run, the parent."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from filtra_cli.config.datasets import PUBLIC, DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, settings_of
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.errors import InputError
from filtra_cli.io.images.channel_names import folded
from filtra_cli.messages import first_few
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint

_READING_KEYS = ("data.bands", "data.plane", "data.level", "data.centre_crop", "data.inputs", "data.y_axis")
_OUTPUT_LAYER = "head.output."
_BACKGROUND = 0  # The class that masks for any purpose have in common.

# Past either limit, the images are taken to be in other units than the parent's.
_MAX_MEAN_SHIFT = 10  # In standard deviations.
_MAX_STD_RATIO = 10


def inherited_settings(run: Path) -> Settings:
    """The settings that describe a run's network and the images that it takes."""
    parent = read_checkpoint(run)
    settings = settings_of(parent.config)
    inherited = {key: value for key, value in settings.items() if key.startswith("model.") or key in _READING_KEYS}
    inherited["data.size"] = parent.spec.size // parent.spec.objects.shrink
    inherited["data.channels"] = parent.spec.channels
    inherited["model.standardise"] = parent.config.model.standardise_for(len(parent.spec.classes))
    return inherited


def _unit_range(spec: DataSpec) -> np.ndarray | None:
    """The numbers in a file that map to 0 and to 1, along the first axis. `None` if each file's type decides."""
    if spec.reading.scale_by_file_type:
        return None if spec.value_range is None else np.array(spec.value_range)
    return np.array([spec.scaling.low, spec.scaling.high])


def _normalisation_in(unit_range: np.ndarray, parent: DataSpec) -> tuple[np.ndarray, np.ndarray]:
    """The parent's mean and standard deviation, for pixels that are scaled to [0, 1] from `unit_range`."""
    parent_range = _unit_range(parent)
    low, high = unit_range
    parent_low, parent_high = unit_range if parent_range is None else parent_range
    scale = (parent_high - parent_low) / (high - low)
    offset = (parent_low - low) / (high - low)
    return offset + scale * parent.mean, scale * parent.std


def _require_same_channel_order(config: Config, spec: DataSpec, parent: Checkpoint) -> None:
    old_names = folded(parent.spec.seen.channel_names)
    new_names = folded(spec.seen.channel_names)
    if old_names == new_names or sorted(old_names) != sorted(new_names):
        return
    bands = config.data.bands or range(1, spec.channels + 1)
    reordered = ",".join(str(bands[new_names.index(name)]) for name in old_names)
    raise InputError(
        f"{parent.path} takes the channels {', '.join(parent.spec.seen.channel_names)}, and the data has them in "
        f"another order. Reorder them with --bands {reordered}."
    )


def keep_normalisation(config: Config, data: Dataset, parent: Checkpoint) -> DataSpec:
    """The data's spec, with the normalisation that the parent's first layer learned on if the units are the same."""
    objects = replace(data.spec.objects, more_levels=parent.spec.objects.more_levels)
    spec = replace(data.spec, objects=objects)
    if spec.channels != parent.spec.channels:
        raise InputError(f"{parent.path} takes {parent.spec.channels} channel(s), but the data has {spec.channels}.")
    _require_same_channel_order(config, spec, parent)
    unit_range = _unit_range(spec)
    if config.data.name in PUBLIC or unit_range is None:
        return spec

    mean, std = _normalisation_in(unit_range, parent.spec)
    same_range = np.array_equal(mean, parent.spec.mean) and np.array_equal(std, parent.spec.std)
    mean_differs = np.abs(mean - spec.mean) > _MAX_MEAN_SHIFT * std
    std_differs = np.abs(np.log10(std / spec.std)) > np.log10(_MAX_STD_RATIO)
    if not same_range and (mean_differs | std_differs).any():
        data.warnings.append(f"The images seem to be in other units than {parent.path} knew, and are normalised anew.")
        return spec
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(std.tolist()))


def _classes_by_mask_value(spec: DataSpec, parent: DataSpec) -> dict[int, int]:
    """The parent's index of each class whose mask value it had. Empty if the values cannot be compared."""
    if spec.masks is None or parent.masks is None:
        return {}
    if (spec.masks.space == "colour") != (parent.masks.space == "colour"):
        return {}
    values = spec.masks.values
    parent_values = parent.masks.values
    if len(values) != len(spec.classes) or len(parent_values) != len(parent.classes):
        return {}  # Objects have no class for the background.
    return {index: parent_values.index(value) for index, value in enumerate(values) if value in parent_values}


def _known_classes(spec: DataSpec, parent: DataSpec) -> dict[int, int]:
    """The parent's index of each class that it had, by the class's name or else by its mask value."""
    by_name = {index: parent.classes.index(name) for index, name in enumerate(spec.classes) if name in parent.classes}
    return _classes_by_mask_value(spec, parent) | by_name


def check_dropped_classes(config: Config, data: Dataset, parent: Checkpoint) -> None:
    """Refuse data that has only some of the parent's classes, unless `train.drop_classes` allows it.

    Such data suggests that the user means to extend the parent, which would forget its other classes. Data with
    none of them is plainly for a new purpose.
    """
    if config.task != parent.config.task or config.train.drop_classes:
        return
    kept = set(_known_classes(data.spec, parent.spec).values())
    dropped = [name for index, name in enumerate(parent.spec.classes) if index not in kept]
    if not dropped:
        return
    if parent.spec.masks is not None:
        kept.discard(_BACKGROUND)
    if kept:
        raise InputError(
            f"The data lacks {len(dropped)} of the classes of {parent.path}: {first_few(dropped)}. "
            "The new network would forget them. Add images of them, or drop them with --set train.drop_classes=true."
        )
    data.warnings.append(f"The new network replaces the classes of {parent.path} ({first_few(dropped)}) by the data's.")


def _output_weights(network: Network, parent: Checkpoint) -> dict[str, Tensor]:
    """The parent's output layer, as far as it fits. Where it has a row for each class, new classes keep their own."""
    classes = network.spec.classes
    known = _known_classes(network.spec, parent.spec)
    weights = {}
    for name, fresh in network.state_dict().items():
        if not name.startswith(_OUTPUT_LAYER) or name not in parent.weights:
            continue
        trained = parent.weights[name]
        row_per_class = len(fresh) == len(classes)
        rows_changed = row_per_class and classes != parent.spec.classes
        if not rows_changed and fresh.shape == trained.shape:
            weights[name] = trained
        elif row_per_class and len(trained) == len(parent.spec.classes):
            weights[name] = fresh.clone()
            weights[name][list(known)] = trained[list(known.values())]
    return weights


def inherit_weights(network: Network, parent: Checkpoint) -> None:
    """Copy the parent's weights, except the output layer's for new classes, and the whole head for another task."""
    config = network.config
    same_task = config.task == parent.config.task
    not_inherited = ("preprocess.", _OUTPUT_LAYER if same_task else "head.")
    state = network.state_dict()
    inherited = {name: tensor for name, tensor in parent.weights.items() if not name.startswith(not_inherited)}

    needed_shapes = {name: tensor.shape for name, tensor in state.items() if not name.startswith(not_inherited)}
    inherited_shapes = {name: tensor.shape for name, tensor in inherited.items()}
    if config.model.group != parent.config.model.group or needed_shapes != inherited_shapes:
        raise InputError(f"The network of {parent.path} does not fit these settings. Drop your model.* changes.")
    if same_task and config.data.period == parent.config.data.period:
        inherited |= _output_weights(network, parent)
    network.load_state_dict(state | inherited)
