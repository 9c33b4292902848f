"""MNIST and its relatives, and CIFAR-10: found in a folder, or else downloaded."""

import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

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
_TORCHVISION = {
    "mnist": "MNIST",
    "kmnist": "KMNIST",
    "emnist": "EMNIST",
    "cifar10": "cifar-10-batches-py",
    "rotmnist": "mnist_rotation_new",
}
Arrays = tuple[np.ndarray, np.ndarray]


def find(root: Path, dataset: str, names: Sequence[str]) -> Path | None:
    own = _TORCHVISION.get(dataset, "FashionMNIST")
    folders = (f"{own}/raw", own, ".", "raw", "gzip", "cifar-10-batches-bin")
    return next((path for folder in folders for name in names if (path := root / folder / name).is_file()), None)


def read_files(root: Path, dataset: str, wanted: list[list[str]], archive_name: str) -> list[tuple[bytes, str]] | None:
    """The bytes and origin of each wanted file, under any of its names, loose or inside the official archive."""
    loose = [path for names in wanted if (path := find(root, dataset, names))]
    archive = find(root, dataset, [archive_name])
    try:
        if len(loose) == len(wanted):
            return [(path.read_bytes(), str(path)) for path in loose]
        if archive is None:
            return None
        every, held = {name for names in wanted for name in names}, {}
        if zipfile.is_zipfile(archive):
            with zipfile.ZipFile(archive) as zipped:
                held = {
                    name: zipped.read(item) for item in zipped.namelist() if (name := PurePosixPath(item).name) in every
                }
        else:
            with tarfile.open(archive) as tar:
                for member in tar:
                    if (name := PurePosixPath(member.name).name) in every and (file := tar.extractfile(member)):
                        held[name] = file.read()
    except (OSError, EOFError, zlib.error, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {archive or root}: {first_line(error)}. Fetch it again.") from error
    packed = [(held[name], f"{archive}: {name}") for names in wanted for name in names if name in held]
    return packed if len(packed) == len(wanted) else None


def _file_names(dataset: str, split: str) -> list[list[str]]:
    """The files of a split, each under all its usual names, the official one first."""
    if dataset == "cifar10":
        batches = ["test_batch"] if split == "test" else [f"data_batch_{number}" for number in range(1, 6)]
        return [[name, f"{name}.bin"] for name in batches]
    prefix = f"emnist-balanced-{split}" if dataset == "emnist" else "t10k" if split == "test" else "train"
    return [
        [f"{prefix}-{role}{joint}idx{axes}-ubyte{end}" for joint in "-." for end in (".gz", "")]
        for role, axes in (("images", 3), ("labels", 1))
    ]


def _read_split(root: Path, dataset: str, split: str) -> Arrays | None:
    if dataset == "cifar10":
        files = read_files(root, dataset, _file_names(dataset, split), "cifar-10-python.tar.gz")
        if files is None:
            return None
        images, labels = zip(*(read_cifar_batch(*file) for file in files), strict=True)
        return np.concatenate(images), np.concatenate(labels)
    files = read_files(root, dataset, _file_names(dataset, split), "gzip.zip")
    if files is not None:
        loaded, numbers = (read_idx(*file) for file in files)
        # EMNIST stores its images transposed, which is a mirror.
        return (loaded.swapaxes(-1, -2) if dataset == "emnist" and loaded.ndim == 3 else loaded), numbers
    paths = [path for role in ("imgs", "labels") if (path := find(root, dataset, [f"{dataset}-{split}-{role}.npz"]))]
    arrays = [StoredArray(path, name).read() for path in paths for name in array_names(path)[:1]]
    return (arrays[0], arrays[1]) if len(arrays) == 2 else None


class PublicSource(Source):
    """A public data set in its own file format. A split is read when it is first asked for."""

    def __init__(self, root: Path | None, config: DataConfig) -> None:
        super().__init__(config)
        self.dataset, self.spec = config.name, PUBLIC[config.name]
        self.fixed_spec = self.spec
        self.root, self.may_download = root or cache_folder() / config.name, root is None
        self.splits: dict[str, Arrays] = {}

    def read(self, split: str) -> Arrays:
        found = _read_split(self.root, self.dataset, split)
        if found is None and self.may_download:
            download(self.dataset, self.root)
            found = _read_split(self.root, self.dataset, split)
        if found is None:
            names = ", ".join(names[0] for names in _file_names(self.dataset, split))
            raise InputError(
                f"{self.root} lacks the {split} files of {self.dataset}. Put {names} there. "
                "For your own images, use --preset images."
            )
        return found

    def arrays(self, split: str) -> Arrays:
        """A split's images and labels, once they are known to be of this data set."""
        if split in self.splits:
            return self.splits[split]
        found, spec = self.read(split), self.spec
        images, labels = found
        images = images[:, None] if images.ndim == 3 else images
        if labels.ndim != 1 or images.shape != (len(labels), spec.channels, spec.size, spec.size) or not len(labels):
            raise InputError(
                f"The {split} files in {self.root} hold images shaped {found[0].shape} and labels shaped "
                f"{labels.shape}; {self.dataset} has one label for each {spec.size}x{spec.size} image."
            )
        if images.dtype != np.uint8 or labels.min() < 0 or labels.max() >= len(spec.classes):
            raise InputError(
                f"The {split} files in {self.root} are not {self.dataset}, which has 8-bit images and labels "
                f"from 0 to {len(spec.classes) - 1}."
            )
        self.splits[split] = images, labels.astype(np.int64)
        return self.splits[split]

    def part(self, split: str) -> Part:
        return {} if split == "val" else row_keys(split, [self.spec.classes[n] for n in self.arrays(split)[1]])

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        return enumerate(map(ImageData, keys, self.load(keys, self.spec, WarningLog())))

    def load(self, keys: Sequence[str], spec: DataSpec, notes: WarningLog) -> np.ndarray:
        result = np.empty((len(keys), spec.channels, spec.size, spec.size), np.uint8)
        for split, wanted in rows_by_split(keys).items():
            result[list(wanted.values())] = self.arrays(split)[0][list(wanted)]
        return result


class PublicArraySource(ArraySource):
    """A public data set, or part of one, saved as an `.npz` file with the usual class numbers."""

    def __init__(self, path: Path, config: DataConfig, read: ArrayReader) -> None:
        super().__init__(path, config, read)
        self.fixed_spec = PUBLIC[config.name]
        names = {str(number): name for number, name in enumerate(self.fixed_spec.classes)}
        if unknown := set(self.everything().values()) - names.keys():
            raise InputError(f"{path} has the label {min(unknown)}, which {config.name} lacks. Use --preset images.")
        self.parts = {split: {key: names[label] for key, label in part.items()} for split, part in self.parts.items()}

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        """These sets are 8-bit, whatever type holds them: format 1's rule for arrays says just that."""
        return super().read_images(keys, spec and replace(spec, scaling=None))
