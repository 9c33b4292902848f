"""From a config and a kind of label to the source of its images."""

from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.labels import ClassNames, LabelReader, require_arrays
from filtra_cli.data.public.rotated_mnist import RotatedMnistSource
from filtra_cli.data.public.sources import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.errors import InputError
from filtra_cli.io.listing import skip_warnings


def _data_path(config: DataConfig) -> Path | None:
    """Where the data lies, or `None` for a public data set in the cache."""
    if config.path:
        path = Path(config.path)
    elif config.name == "fmnist-sample":
        path = SAMPLE
    elif config.name in PUBLIC:
        return None
    else:
        raise InputError("Say where your images are with --data: a folder of class folders, or an .npz file.")
    if not path.exists():
        raise InputError(f"There is no data at {path}. Give its place with --data.")
    return path


def _discover(reader: LabelReader) -> Source:
    config = reader.config
    path = _data_path(config)
    if config.name in PUBLIC and not reader.public:
        raise InputError(
            f"{config.name} has classes, and no other labels. Give your own data with --data, and no --preset."
        )
    names_group_column = (config.group_column or "none").lower() != "none"
    names_columns = config.target or config.angle_column or config.split_column or names_group_column
    if names_columns and not config.labels and not (path and manifest.is_manifest(path)):
        raise InputError("--target and the --...-column flags name columns of a table. Give it with --labels.")
    if path is not None and config.name not in PUBLIC:
        return reader.open(path)
    if path is not None and path.is_file():
        require_arrays(path)
        return PublicArraySource(path, config, ClassNames(config).beside)
    if config.name == "rotmnist":
        return RotatedMnistSource(path, config)
    return PublicSource(path, config)


def open_source(reader: LabelReader) -> Source:
    """Find the images and labels that the reader's config names, without decoding any."""
    source = _discover(reader)
    source.warn(*skip_warnings(source.skipped))
    return source
