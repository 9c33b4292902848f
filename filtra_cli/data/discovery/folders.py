"""Images in files: what all such sources share, and the source for class folders."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import final

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.base import Source, Untrainable
from filtra_cli.data.discovery.class_folders import read_class_folders, wrapper_depth
from filtra_cli.data.discovery.grouping import Candidate, folder_candidates, name_candidates, with_groups
from filtra_cli.data.discovery.manifest import Parts, Sample
from filtra_cli.data.discovery.pairing import pair_up
from filtra_cli.data.pixels import fitting
from filtra_cli.data.split_names import SPLIT_NAMES, split_named_in
from filtra_cli.data.tables.spelling import usual_spellings
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, is_single, windows
from filtra_cli.io.listing import find_images, skip_warnings
from filtra_cli.text import nfc


def split_folder(parts: Parts) -> str | None:
    """The split that a file's folders name. A folder that is called just that counts before one like `seg_train`."""
    folders = parts[:-1]
    splits = [*(SPLIT_NAMES.get(name.lower()) for name in folders), *map(split_named_in, folders)]
    return next(filter(None, splits), None)


def _with_splits_of_folders(samples: list[Sample]) -> list[Sample]:
    """The samples with the splits that their folders name. An image in no such folder trains."""
    depth = wrapper_depth([sample.image for sample in samples])  # `training_data` may hold a `test_images`
    splits = [split_folder(sample.image[depth:]) or "train" for sample in samples]
    train_labels = {sample.label for sample, split in zip(samples, splits, strict=True) if split == "train"}
    held_out_labels = {sample.label for sample, split in zip(samples, splits, strict=True) if split != "train"}
    is_a_class = all(isinstance(label, str) for label in held_out_labels) and held_out_labels.isdisjoint(train_labels)
    if not train_labels or is_a_class:  # as `test_tube` is
        return samples
    return [sample._replace(split=split) for sample, split in zip(samples, splits, strict=True)]


class FileSource(Source):
    """A folder of images, a single one, or a manifest of them.

    Attributes:
        root: The folder that keys and samples are relative to.
        paths: Each image's path, by key.
        rows: The manifest: each image's sample, by key.
        manifest_file: The manifest that `--data` names, if it does.
        declared: That manifest's samples.
    """

    merges_grey = True

    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(config)
        self.root = root
        self.paths: dict[str, str] = {}
        self.rows: dict[str, Sample] = {}
        self.manifest_file: manifest.ManifestFile | None = None
        self.declared: list[Sample] | None = None
        if manifest.is_manifest(root):
            self.root = root.parent
            self.manifest_file = manifest.read(root, config.encoding)
            self.declared = list(self.manifest_file.samples.values())
            self.warnings += self.manifest_file.table.warnings
        self._declared_by_image = {sample.image: sample for sample in self.declared or ()}

    # Finding the files

    def _find(self) -> list[Parts]:
        """All images, masks included."""
        if self.declared is not None:
            return list(self._declared_by_image)
        if is_single(self.root):
            name = self.root.name
            self.root = self.root.parent
            return [(name,)]
        depth = len(self.root.parts)
        images = [path.parts[depth:] for path in find_images(self.root, self.skipped)]
        if not images:
            raise InputError(" ".join([f"There are no images in {self.root}.", *skip_warnings(self.skipped)]))
        return images

    def _find_images(self) -> list[Parts]:
        """The images, but for any masks beside them."""
        images = self._find()
        if self.declared is not None:
            return images
        masks = pair_up(self.root, images).all_masks()
        for parts in sorted(masks):
            self._skip(parts, "a mask")
        return [parts for parts in images if parts not in masks]

    def _path(self, parts: Parts) -> str:
        return os.path.join(self.root, *parts)

    def _skip(self, parts: Parts, reason: str) -> None:
        self.skipped[self._path(parts)] = reason

    # Filling the manifest

    def add_samples(self, samples: list[Sample], columns: Sequence[Candidate] = ()) -> list[str]:
        """Enter a layout's samples, and return their keys.

        What a manifest file declares counts first. If then none has a split, they get those of their folders. If
        none has a group, they get those that the table's unused `columns`, their folders or their names identify.
        """
        samples = [self._as_declared(sample) for sample in samples]
        if not self._declares("split") and not any(sample.split for sample in samples):
            samples = _with_splits_of_folders(samples)
        self.names_groups = any(sample.group for sample in samples)
        has_groups = self.names_groups or self._declares("group") or self.config.group_column
        if samples and not has_groups and not self.config.literal:
            candidates = [*columns, *folder_candidates(samples), *name_candidates(samples)]
            samples = with_groups(samples, candidates, self.warnings)
        return [self._enter(sample) for sample in samples]

    def _declares(self, heading: str) -> bool:
        """Whether a manifest file has the column `split` or `group`, and no flag turns it off or names another."""
        if self.manifest_file is None:
            return False
        header = self.manifest_file.table.rows[0].cells
        flag = (self.config.split_column if heading == "split" else self.config.group_column) or heading
        names_another = flag.lower() == "none" or (flag.lower() != heading and flag in header)
        return heading in header and not names_another

    def _as_declared(self, sample: Sample) -> Sample:
        """A sample with the split and group that the manifest file gives it."""
        declared = self._declared_by_image.get(sample.image)
        if declared is None:
            return sample
        if sample is declared:
            sample = sample._replace(split=None, group=None)
        return sample._replace(
            split=declared.split if self._declares("split") else sample.split,
            group=declared.group if self._declares("group") else sample.group,
        )

    def _enter(self, sample: Sample) -> str:
        key = nfc("/".join(sample.image))
        self.rows[key] = sample
        self.paths[key] = self._path(sample.image)
        self.parts.setdefault(sample.split or "train", {})[key] = sample.label
        if sample.group:
            self.groups[key] = sample.group
        return key

    # Reading

    def name(self, key: str) -> str:
        return self.paths[key]

    def files(self) -> list[str]:
        return list(self.paths.values())

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        return enumerate(self._read_image(key, spec) for key in keys)

    def _read_image(self, key: str, spec: DataSpec | None) -> ImageData:
        if self.samples:
            return windows.read_or_sample(Path(self.paths[key]), fitting.choice_of(self.config, spec))
        return fitting.read(Path(self.paths[key]), self.config, spec)


@final
class FolderSource(FileSource):
    """Class folders, with or without split folders. If it `needs_classes`, an image in none is left out."""

    def __init__(self, root: Path, config: DataConfig, needs_classes: bool) -> None:
        super().__init__(root, config)
        images = self._find()
        pairing = pair_up(self.root, images)
        pairs = [(self._path(image), self._path(mask)) for image, masks in pairing.masks.items() for mask in masks]
        images = self._unwrapped(images)
        samples = read_class_folders(self.root, images, config, needs_classes)
        if needs_classes:
            samples = [sample for sample in samples if sample.label]
        if not samples:
            raise Untrainable(
                f"The images in {self.root} are in no class folders. Make one for each class, or give a table "
                "with --labels; or, for images without classes, pass --task direction."
            )
        for parts in sorted(set(images) - {sample.image for sample in samples}):
            self._skip(parts, "in no class folder")
        if not config.literal:
            samples = self._without_masks(samples, pairs)
        if needs_classes and not config.literal:
            spellings = usual_spellings((sample.label for sample in samples), self.warnings)
            samples = [sample._replace(label=spellings[sample.label]) for sample in samples]
        self.add_samples(samples)

    def _without_masks(self, samples: list[Sample], pairs: list[tuple[str, str]]) -> list[Sample]:
        """Leave out each mask that lies in its image's own class. `pairs` has the paths of each image and mask."""
        if not pairs:
            return samples
        labels = {self._path(sample.image): sample.label for sample in samples}
        masks = [mask for image, mask in pairs if mask in labels and labels[mask] == labels.get(image)]
        self.skipped |= dict.fromkeys(masks, "a mask")
        if len(masks) < len(pairs):
            self.warnings.append(f"{self.root} seems to hold images and their masks, not classes. Try --task segment.")
        return [sample for sample in samples if self._path(sample.image) not in self.skipped]

    def _unwrapped(self, images: list[Parts]) -> list[Parts]:
        """Move the root into any folders that wrap all others, and return the images below it."""
        depth = wrapper_depth(images)
        for parts in images:
            if len(parts) <= depth:
                self._skip(parts, "in no class folder")
        self.root = self.root.joinpath(*max(images, key=len)[:depth])
        return [parts[depth:] for parts in images if len(parts) > depth]
