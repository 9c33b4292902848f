"""Loading a network from a run or an ONNX export, and its held-out images."""

import json
from dataclasses import replace
from pathlib import Path

from filtra_cli import files
from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, build, from_tree, settings_of
from filtra_cli.data.cache.loaded import Split
from filtra_cli.data.datasets.assigning import divide_as_stored
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.datasets.testing import OtherData, Test, load_test
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError
from filtra_cli.machine.devices import pick_device
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint
from filtra_cli.runs.exports import EXPORT_FORMAT, history_in, is_onnx
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.history import data_of, earlier_data_of, history_of
from filtra_cli.runs.paths import require_data_paths
from filtra_cli.runs.resolve import relocated
from filtra_cli.tasks.build import labels_of, seeded_network
from filtra_cli.tasks.torch_runner import RunnerNetwork


def _with_overrides(config: Config, overrides: Settings) -> Config:
    settings = settings_of(config) | {"train.device": "auto"}
    return build(relocated(settings, overrides))


def config_of(checkpoint: Checkpoint, overrides: Settings) -> Config:
    """A checkpoint's config on this machine, with `overrides` applied."""
    return _with_overrides(replace(checkpoint.config, data=data_of(checkpoint)), overrides)


def exported_network(path: Path, overrides: Settings) -> RunnerNetwork:
    """What stands in for the network of an ONNX export, with `overrides` applied to its config."""
    from filtra_cli.tools.export import onnx_format

    if overrides.get("train.device", "cpu") not in ("auto", "cpu"):
        raise InputError("An ONNX export is run on the CPU. Drop --device, or name the run.")
    model = onnx_format.read(path.expanduser())
    metadata = onnx_format.metadata_of(model)
    if "export_format" not in metadata:
        raise InputError(f"{path} was not exported by filtra, or a tool has dropped its metadata.")
    files.check_format(json.loads(metadata["export_format"]), EXPORT_FORMAT, path)
    runner = onnx_format.runner_for(model, str(path))
    runner.config = _with_overrides(runner.config, overrides)
    return RunnerNetwork(runner)


def trained_network(run: Path, overrides: Settings) -> Network:
    """The network of a run or of an ONNX export, with `overrides` applied to its config.

    It is put on the best device of this machine, not the one it was trained on, unless `train.device` is overridden.
    """
    if is_onnx(run):
        return exported_network(run, overrides)
    checkpoint = read_checkpoint(run)
    config = config_of(checkpoint, overrides)
    return checkpoint.network(config).to(pick_device(config.train.device))


def trained_or_seeded_network(source: Path | Config) -> Network:
    """On the CPU: the trained network of a run, or the untrained one that a config would start from."""
    if isinstance(source, Path):
        return read_checkpoint(source).network()
    return seeded_network(source)


def _stored_split(checkpoint: Checkpoint) -> Assignment | None:
    """The split of the checkpoint's own run. One that lies under another name may have been copied from elsewhere."""
    folder = RunFolder.of(checkpoint.path)
    if checkpoint.config.data.name in PUBLIC or checkpoint.path not in folder.checkpoints:
        return None
    return folder.read_split()


def _history_and_config_of_export(path: Path) -> tuple[History | None, Config]:
    from filtra_cli.tools.export import onnx_format

    metadata = onnx_format.metadata_of(onnx_format.read(path.expanduser()))
    config = from_tree(json.loads(metadata["config"]), str(path))
    return history_in(metadata, config.data), config


def test_images(run: Path, network: Network, other: OtherData | None = None) -> Test:
    """The images to score a run or an export on, without any that it was trained on.

    With `other`, the network's config names other data than the run's own.
    """
    require_data_paths(network.config, run)
    if is_onnx(run):
        stored_split = None
        history, own_config = _history_and_config_of_export(run)
        earlier_data: list[LabelReader] = [labels_of(own_config)]
    else:
        checkpoint = read_checkpoint(run)
        stored_split = _stored_split(checkpoint)
        history = checkpoint.history if other is None else history_of(checkpoint)
        earlier_data = [] if other is None else earlier_data_of(checkpoint)
    config = network.config
    if other is not None and not config.data.literal:  # a run of an earlier release keeps its scores
        other = other._replace(earlier_data=earlier_data)
    if other is not None and not (history and history.areas):  # a few images are cut up only if the run's were
        config = replace(config, data=replace(config.data, cut_few=False))
    test = load_test(labels_of(config), network.spec, stored_split, history, other)
    warn(*test.warnings)
    return test


def validation_images(checkpoint: Checkpoint, config: Config) -> Split:
    """The images that a run validated on, from the place that `config` names."""
    require_data_paths(config, checkpoint.path)
    reader = labels_of(config)
    assignment = _stored_split(checkpoint)
    if assignment is not None:
        keys = assignment["val"]
    elif checkpoint.history is not None:
        source = open_source(reader)
        splits = checkpoint.history.recognise(source, list(source.everything()))
        keys = [key for key, split in splits.items() if split == "val"]
    else:
        keys = divide_as_stored(open_source(reader), reader, checkpoint.spec)["val"]
    if not keys:
        raise InputError(
            f"--precision is calibrated and judged on the run's validation images, and {config.data.path} has none. "
            "Give their place with --data, or export in float32."
        )
    only_validation = {"train": [], "val": [], "test": keys}
    return load_test(reader, checkpoint.spec, only_validation, None).split
