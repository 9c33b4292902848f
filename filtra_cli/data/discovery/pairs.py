"""The source for images whose labels are mask files."""

import hashlib
import os
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import final

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Untrainable, progress
from filtra_cli.data.discovery.manifest import Sample
from filtra_cli.data.discovery.mask_statistics import MaskStatistics, inferred_mask_statistics
from filtra_cli.data.discovery.masks import pascal_voc
from filtra_cli.data.discovery.masks.base import NO_MASK, Pairing, Parts, path_text
from filtra_cli.data.discovery.masks.channels import listed_suffixes
from filtra_cli.data.discovery.masks.words import split_of
from filtra_cli.data.discovery.pairing import pair_up
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, is_single, windows
from filtra_cli.io.images.channel_files import channel_paths
from filtra_cli.io.listing import find_images, stem
from filtra_cli.io.masks.aligning import aligned_mask
from filtra_cli.io.masks.values import Mask, value_name
from filtra_cli.io.shape_formats import names_shapes
from filtra_cli.messages import first_few


class NoMasks(Untrainable):
    """The data has no mask files. It may still have shapes, or a table."""


@final
class PairSource(SceneSource):
    """A folder or a manifest of images and masks; or one image, whose mask is `single_mask`.

    Attributes:
        objects: Whether the task tells objects apart.
        classes: The classes, if each has mask files of its own.
    """

    def __init__(self, root: Path, config: DataConfig, objects: bool = False, single_mask: str | None = None) -> None:
        super().__init__(root, config)
        self.objects = objects
        if single_mask is not None:
            samples = self._single_sample(single_mask)
        elif self.declared is not None:
            samples = self._declared_samples(self.declared)
        else:
            samples = self._paired_samples()
        self.classes = tuple(sorted({name for sample in samples for name in sample.label_classes}))
        if any(sample.channel_files for sample in samples):
            self.config = replace(config, channel_suffixes=listed_suffixes(samples))
        if config.blank_labels == "unlabelled":
            samples = self._without_blank_masks(samples)
        self.add_samples(samples)

    # Finding the samples

    def _single_sample(self, mask: str) -> list[Sample]:
        images = self._find()
        if len(images) > 1:
            raise InputError(f"{mask} is one mask, but {self.root} has several images. Put their masks in masks/.")
        mask_parts = Path(os.path.abspath(mask)).parts  # the root is ignored when it is joined with these
        return [Sample(images[0], split="train", label_files=(mask_parts,))]

    def _declared_samples(self, declared: list[Sample]) -> list[Sample]:
        labelled = [self._with_folders_listed(sample) for sample in declared if sample.label_files]
        if not labelled:
            raise NoMasks(f"{self.config.path} lists no masks. Put them in a column 'mask'.")
        if names_shapes(self._path(labelled[0].label_files[0])):
            raise NoMasks(f"{self.config.path} lists shapes, not masks.")
        if len({bool(sample.label_classes) for sample in labelled}) > 1:
            raise InputError(f"{self.config.path} has both a column 'mask' and masks for classes. Keep one kind.")
        for sample in declared:
            if not sample.label_files:
                self._skip(sample.image, NO_MASK)
        return labelled

    def _with_folders_listed(self, sample: Sample) -> Sample:
        """A manifest may name a folder in place of a file for each object."""
        folder_parts = sample.label_files[0]
        folder = Path(self._path(folder_parts))
        if len(sample.label_files) > 1 or sample.label_classes or is_single(folder):
            return sample
        files = [(*folder_parts, *path.relative_to(folder).parts) for path in find_images(folder, self.skipped)]
        if not files:
            raise InputError(f"{folder} holds no masks. For an image without objects, give a blank mask.")
        return sample._replace(label_files=tuple(files))

    def _paired_samples(self) -> list[Sample]:
        files = self._find()
        pairing = pair_up(self.root, files, self.config, self.objects)
        if pairing.problem:
            raise InputError(f"In {self.root}: {pairing.problem}")
        if not pairing.masks:
            raise NoMasks(
                f"{self.root} has no masks. Give a folder with images/ and masks/ in it, or polygons with --labels."
            )
        listed_splits = pascal_voc.listed_splits(self.root, next(iter(pairing.masks)))
        splits = {image: split_of(image) or listed_splits.get(stem(image[-1]), "train") for image in pairing.masks}
        declares_splits = "train" in splits.values() and len(set(splits.values())) > 1  # MVTec AD's are all in test/
        samples = []
        for image, masks in pairing.masks.items():
            later_channels = channel_paths(Path(*image), pairing.channel_suffixes)[1:]
            sample = Sample(
                image,
                split=splits[image] if declares_splits else None,
                label_files=tuple(masks),
                channel_files=tuple(path.parts for path in later_channels),
                label_classes=pairing.classes,
            )
            samples.append(sample)
        self._report(pairing, samples, files)
        return samples

    def _report(self, pairing: Pairing, samples: list[Sample], files: list[Parts]) -> None:
        """Record each file that is left out, and show the user a reading that the folders' names did not spell out."""
        used = {file for sample in samples for file in (sample.image, *sample.channel_files, *sample.label_files)}
        reasons = pairing.unused_images | pairing.unused_masks
        for file in files:
            if file not in used:
                self._skip(file, reasons.get(file, "neither an image with a mask nor a mask"))
        first = samples[0]
        if first.channel_files or not pairing.named:
            masks = first_few([path_text(mask) for mask in first.label_files])
            images = first_few([path_text(image) for image in (first.image, *first.channel_files)])
            role = "the channels " if first.channel_files else ""
            self.warnings.append(
                f"Reading {masks} as the mask of {role}{images}, and {len(samples) - 1:,} more pairs alike. "
                "If these are images to classify, pass --task classify."
            )

    def _without_blank_masks(self, samples: list[Sample]) -> list[Sample]:
        drawn_on = []
        for sample in progress(samples, len(samples)):
            if self._is_blank(sample):
                self._skip(sample.image, "unlabelled, as its mask is blank")
            else:
                drawn_on.append(sample)
        if not drawn_on:
            raise Untrainable(f"The masks in {self.config.path} hold nothing but background.")
        return drawn_on

    def _is_blank(self, sample: Sample) -> bool:
        """Whether its mask has a single value, which is black, or the background that the user names."""
        image = Path(self._path(sample.image))
        choice = choice_of(self.config)
        if windows.header(image, choice).large:
            return False
        mask = aligned_mask(self._mask_paths(sample), image, choice, self.config, None)
        names = {value_name(value, space) for space in ("index", "colour") for value in mask.values(space).tolist()}
        return len(mask.numbers) == 1 and not names.isdisjoint({"0", "#000000", self.config.background})

    # Reading

    def _mask_paths(self, sample: Sample) -> list[Path]:
        return [Path(self._path(mask)) for mask in sample.label_files]

    def files(self) -> list[str]:
        channels = [self._path(file) for sample in self.rows.values() for file in sample.channel_files]
        masks = [self._path(file) for sample in self.rows.values() for file in sample.label_files]
        return [*super().files(), *channels, *masks]

    def label_checksum(self) -> int:
        checksum = 0
        for key in sorted(self.rows):
            for path in self._mask_paths(self.rows[key]):
                files = sorted(path.rglob("*")) if path.is_dir() else [path]  # a Zarr store is a folder
                for file in filter(Path.is_file, files):
                    with file.open("rb") as stream:
                        checksum = zlib.crc32(hashlib.file_digest(stream, "sha256").digest(), checksum)
        return checksum

    def _class_values(self, names: tuple[str, ...], spec: DataSpec | None) -> list[int]:
        """The mask value of each of these classes: its number from 1, or its value in a trained run."""
        if spec is None or spec.masks is None:
            return [self.classes.index(name) + 1 for name in names]
        value_by_class = dict(zip(reversed(spec.classes), reversed(spec.masks.values), strict=False))
        if len(self.classes) == 1 and len(spec.masks.values) == 2:  # the one class may have any name
            value_by_class[self.classes[0]] = spec.masks.values[1]
        unknown = [f"'{name}'" for name in names if name not in value_by_class]
        if unknown:
            raise InputError(
                f"{self.config.path} has masks for the class {first_few(unknown)}, which the network was not trained "
                "on. Choose the masks by a part of their path, with --set data.mask_names=TEXT."
            )
        return [value_by_class[name] for name in names]

    def mask(self, key: str, image: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        image_key, box = self.where(key)
        sample = self.rows[image_key]
        choice = choice_of(self.config, spec)
        no_data_mask = None if image is None or choice.pixels_only else image.no_data_mask()
        class_values = self._class_values(sample.label_classes, spec) if self.classes else []
        image_path = Path(self.paths[image_key])
        return aligned_mask(self._mask_paths(sample), image_path, choice, self.config, no_data_mask, box, class_values)

    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        first_mask = self._mask_paths(next(iter(self.rows.values())))[0]
        colour_names = pascal_voc.colour_names(self.root) or pascal_voc.colour_names(first_mask.parent.parent)
        return inferred_mask_statistics(masks, self.config, self.objects, self.classes, colour_names)
