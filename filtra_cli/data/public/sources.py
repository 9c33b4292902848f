"""MNIST and its relatives, and CIFAR-10: found in a folder, or else downloaded."""

import tarfile
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple, final

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.arrays import ArrayReader, ArraySource
from filtra_cli.data.discovery.base import Part, Source, row_keys, rows_by_split
from filtra_cli.data.public.download import download
from filtra_cli.data.public.formats import read_cifar_batch, read_idx
from filtra_cli.errors import InputError, first_line
from filtra_cli.io.disk_cache import cache_folder
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.npz import StoredArray, array_names
from filtra_cli.messages import WarningLog

SAMPLE = Path(__file__).parents[1] / "sample" / "fashion-mnist-sample.npz"

# The folder in which torchvision keeps a data set, or into which its archive unpacks.
_USUAL_FOLDERS = {
    "mnist": "MNIST",
    "kmnist": "KMNIST",
    "emnist": "EMNIST",
    "cifar10": "cifar-10-batches-py",
    "rotmnist": "mnist_rotation_new",
}

# A split's images and its labels.
Arrays = tuple[np.ndarray, np.ndarray]


class FileContents(NamedTuple):
    """`origin` names the file in errors."""

    data: bytes
    origin: str


def find(root: Path, dataset: str, names: Sequence[str]) -> Path | None:
    """The first file with one of these names, in `root` or in a folder below it that is usual for the data set."""
    usual_folder = _USUAL_FOLDERS.get(dataset, "FashionMNIST")
    for folder in (f"{usual_folder}/raw", usual_folder, ".", "raw", "gzip", "cifar-10-batches-bin"):
        for name in names:
            path = root / folder / name
            if path.is_file():
                return path
    return None


def _read_members(archive: Path, names: Collection[str]) -> dict[str, bytes]:
    """The files with these names, from any folder of a zip or tar archive."""
    members = {}
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as zip_file:
            for path in zip_file.namelist():
                name = PurePosixPath(path).name
                if name in names:
                    members[name] = zip_file.read(path)
        return members
    with tarfile.open(archive) as tar_file:
        for member in tar_file:
            name = PurePosixPath(member.name).name
            file = tar_file.extractfile(member) if name in names else None
            if file is not None:
                members[name] = file.read()
    return members


def read_files(root: Path, dataset: str, wanted: list[list[str]], archive_name: str) -> list[FileContents] | None:
    """Each wanted file under any of its names, loose or inside the official archive; or `None` if one is missing."""
    paths = [find(root, dataset, names) for names in wanted]
    loose_paths = [path for path in paths if path is not None]
    archive = find(root, dataset, [archive_name])
    all_names = [name for names in wanted for name in names]
    try:
        if len(loose_paths) == len(wanted):
            return [FileContents(path.read_bytes(), str(path)) for path in loose_paths]
        if archive is None:
            return None
        members = _read_members(archive, all_names)
    except (OSError, EOFError, zlib.error, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {archive or root}: {first_line(error)}. Fetch it again.") from error
    files = [FileContents(members[name], f"{archive}: {name}") for name in all_names if name in members]
    return files if len(files) == len(wanted) else None


def _file_names(dataset: str, split: str) -> list[list[str]]:
    """The files of a split, each under all its usual names, the official one first."""
    if dataset == "cifar10":
        batches = ["test_batch"] if split == "test" else [f"data_batch_{number}" for number in range(1, 6)]
        return [[name, f"{name}.bin"] for name in batches]
    prefix = "t10k" if split == "test" else "train"
    if dataset == "emnist":
        prefix = f"emnist-balanced-{split}"
    files = []
    for content, ending in (("images", "idx3-ubyte"), ("labels", "idx1-ubyte")):
        dashed = f"{prefix}-{content}-{ending}"
        dotted = f"{prefix}-{content}.{ending}"
        files.append([f"{dashed}.gz", dashed, f"{dotted}.gz", dotted])
    return files


def _read_cifar_split(root: Path, split: str) -> Arrays | None:
    files = read_files(root, "cifar10", _file_names("cifar10", split), "cifar-10-python.tar.gz")
    if files is None:
        return None
    batches = [read_cifar_batch(file.data, file.origin) for file in files]
    return np.concatenate([images for images, _ in batches]), np.concatenate([labels for _, labels in batches])


def _read_idx_split(root: Path, dataset: str, split: str) -> Arrays | None:
    files = read_files(root, dataset, _file_names(dataset, split), "gzip.zip")
    if files is None:
        return None
    images, labels = (read_idx(file.data, file.origin) for file in files)
    if dataset == "emnist" and images.ndim == 3:  # it stores its images transposed, which flips them
        images = images.swapaxes(-1, -2)
    return images, labels


def _read_npz_split(root: Path, dataset: str, split: str) -> Arrays | None:
    """From a file of images and one of labels, as KMNIST is also published."""
    arrays = []
    for content in ("imgs", "labels"):
        path = find(root, dataset, [f"{dataset}-{split}-{content}.npz"])
        if path is None or not array_names(path):
            return None
        arrays.append(StoredArray(path, array_names(path)[0]).read())
    images, labels = arrays
    return images, labels


class PublicSource(Source):
    """A public data set in its own file format. A split is read when it is first asked for.

    Without a `root`, the files are sought in the cache, and downloaded if they are not there.
    """

    def __init__(self, root: Path | None, config: DataConfig) -> None:
        super().__init__(config)
        self.dataset = config.name
        self.spec = PUBLIC[config.name]
        self.fixed_spec = self.spec
        self.root = root or cache_folder() / config.name
        self._may_download = root is None
        self._arrays: dict[str, Arrays] = {}

    def _read_if_present(self, split: str) -> Arrays | None:
        if self.dataset == "cifar10":
            return _read_cifar_split(self.root, split)
        return _read_idx_split(self.root, self.dataset, split) or _read_npz_split(self.root, self.dataset, split)

    def read(self, split: str) -> Arrays:
        """A split's images and labels, as its files hold them."""
        arrays = self._read_if_present(split)
        if arrays is None and self._may_download:
            download(self.dataset, self.root)
            arrays = self._read_if_present(split)
        if arrays is None:
            official_names = ", ".join(names[0] for names in _file_names(self.dataset, split))
            raise InputError(
                f"{self.root} lacks the {split} files of {self.dataset}. Put {official_names} there. "
                "For your own images, use --preset images."
            )
        return arrays

    def arrays(self, split: str) -> Arrays:
        """A split's 8-bit images, shaped (image, channel, y, x), and its labels, checked to be of this data set."""
        if split in self._arrays:
            return self._arrays[split]
        spec = self.spec
        stored_images, labels = self.read(split)
        images = stored_images[:, None] if stored_images.ndim == 3 else stored_images
        if labels.ndim != 1 or not len(labels) or images.shape != (len(labels), spec.channels, spec.size, spec.size):
            raise InputError(
                f"The {split} files in {self.root} hold images shaped {stored_images.shape} and labels shaped "
                f"{labels.shape}; {self.dataset} has one label for each {spec.size}x{spec.size} image."
            )
        if images.dtype != np.uint8 or labels.min() < 0 or labels.max() >= len(spec.classes):
            raise InputError(
                f"The {split} files in {self.root} are not {self.dataset}, which has 8-bit images and labels "
                f"from 0 to {len(spec.classes) - 1}."
            )
        self._arrays[split] = images, labels.astype(np.int64)
        return self._arrays[split]

    def part(self, split: str) -> Part:
        if split == "val":
            return {}
        _, labels = self.arrays(split)
        return row_keys(split, [self.spec.classes[label] for label in labels])

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        images = self.load(keys, self.spec, WarningLog())
        return enumerate(ImageData(key, values) for key, values in zip(keys, images, strict=True))

    def load(self, keys: Sequence[str], spec: DataSpec, file_warnings: WarningLog) -> np.ndarray:
        selected = np.empty((len(keys), spec.channels, spec.size, spec.size), np.uint8)
        for split, position_by_row in rows_by_split(keys).items():
            images, _ = self.arrays(split)
            selected[list(position_by_row.values())] = images[list(position_by_row)]
        return selected


@final
class PublicArraySource(ArraySource):
    """A public data set, or part of one, saved as an `.npz` file with the usual class numbers."""

    def __init__(self, path: Path, config: DataConfig, read_labels: ArrayReader) -> None:
        super().__init__(path, config, read_labels)
        self.fixed_spec = PUBLIC[config.name]
        class_names = {str(number): name for number, name in enumerate(self.fixed_spec.classes)}
        unknown = set(self.everything().values()) - class_names.keys()
        if unknown:
            raise InputError(f"{path} has the label {min(unknown)}, which {config.name} lacks. Use --preset images.")
        for split, part in self.parts.items():
            self.parts[split] = {key: class_names[number] for key, number in part.items()}

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        """These sets are 8-bit, whatever type holds them, and scaling by the file's type treats them so."""
        if spec is not None:
            spec = replace(spec, reading=replace(spec.reading, scale_by_file_type=True))
        return super().read_images(keys, spec)
