"""One pass over a user's images, for all that must be known before they can be split and scaled."""

import statistics
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Source, progress
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels import hashing as copies
from filtra_cli.data.pixels.extents import Extent, choose_scaling, extent_of
from filtra_cli.data.splitting.history import area_hashes
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskCache, DiskImages
from filtra_cli.io.images import ImageData
from filtra_cli.messages import WarningLog

_GLIMPSE = 16
_FACTS = [
    *[(name, "i4") for name in ("bands", "height", "width", "top")],
    *[(name, "?") for name in ("grey", "whole", "gaps", "void")],
    ("mark", "i8"),
    ("start", "i8"),
]


class DataStatistics:
    """A few dozen bytes for each image stay in memory, and each band's extent goes to disk.

    Decoding is most of the cost, so with `fit_early` images are also fitted to the spec that the first few
    suggest. For ordinary 8-bit images that is nearly always the final one, and they are read only once.
    """

    def __init__(self, source: Source, keys: Sequence[str], fit_early: bool = False) -> None:
        self.source, self.notes, self._keys = source, WarningLog(), keys
        keys = source.worth_reading(keys)
        self.positions = {key: position for position, key in enumerate(keys)}
        self.facts, self._extents = np.zeros(len(keys), _FACTS), DiskCache()
        self._early = self._guess(keys) if fit_early else None
        for position, image in progress(source.read_images(keys), len(keys)):
            self._note(position, image)
            if self._early is not None:
                try:
                    self._early[1][position] = fitting.fit(image, self._early[0])
                except InputError:  # other bands than the first few have, which `describe` will judge
                    self._early = None

    def _guess(self, keys: Sequence[str]) -> tuple[DataSpec, DiskImages] | None:
        few = keys[:_GLIMPSE]
        glimpse = DataStatistics(self.source, few)
        if (glimpse.facts["top"] != 255).any() or glimpse.facts["gaps"].any() or np.ptp(glimpse.facts["bands"]):
            return None
        spec = glimpse.describe(few)[0]
        return spec, DiskImages(len(keys), (spec.channels, spec.size, spec.size), fitting.stored_type(spec))

    def _note(self, position: int, image: ImageData) -> None:
        extent, grey = extent_of(image), image.is_grey()
        start = self._extents.append(np.array(extent[:2]))
        flags = grey, extent.whole, extent.gaps, extent.gaps and (extent.low > extent.high).all()
        self.facts[position] = (
            len(image.values),
            *image.shape,
            extent.top,
            *flags,
            copies.mark(image, extent),
            start,
        )
        sampled = ["too many pixels to hold, so what is said of its values comes from a sample"]
        gaps = ["missing values (NaN or no-data), which set no scale and get their band's lowest value"]
        self.notes.add(image.name, image.notes + gaps * extent.gaps + sampled * bool(image.sample_of))

    def _of(self, keys: Sequence[str]) -> np.ndarray:
        return self.facts[[self.positions[key] for key in keys if key in self.positions]]

    def extents(self, keys: Sequence[str]) -> Iterator[Extent]:
        for fact in self._of(keys)[["bands", "start", "whole", "top", "gaps"]]:
            bands, start, whole, top, gaps = fact.item()
            low, high = self._extents.read_into(start, np.empty((2, bands)))
            yield Extent(low, high, whole, top, gaps)

    @cached_property
    def duplicates(self) -> list[list[str]]:
        """The keys of each set of exact copies."""
        sets: dict[int, list[str]] = {}
        no_data_mask = set(compress(self.positions, self.facts["void"]))
        for key, mark in self.marks().items():
            sets.setdefault(mark, []).extend([key] * (key not in no_data_mask))
        return [keys for keys in sets.values() if len(keys) > 1]

    def marks(self) -> dict[str, int]:
        return dict(zip(self.positions, self.facts["mark"].tolist(), strict=True)) | area_hashes(
            self.source, self._keys
        )

    def _channels(self, keys: Sequence[str]) -> int:
        counts, first, members = np.unique(self.facts["bands"], return_index=True, return_counts=True)
        if len(counts) > 1 and counts.tolist() != [1, 3]:
            usual, *_, odd = np.argsort(-members, kind="stable")
            names = [self.source.name(list(self.positions)[first[which]]) for which in (odd, usual)]
            raise InputError(
                f"{names[0]} has {counts[odd]} band(s), but {members[usual]:,} image(s), such as {names[1]}, have "
                f"{counts[usual]}. Remove it, or choose the bands that all have with --bands."
            )
        config = self.source.config
        grey = self.source.merges_grey and not config.bands and self._of(keys)["grey"].all()
        return config.channels or (1 if grey else int(counts.max()))

    def describe(self, keys: Sequence[str]) -> tuple[DataSpec, list[str]]:
        """The input that suits these training images, as yet without classes, mean or spread; and its notices."""
        config, facts, channels = self.source.config, self._of(keys), self._channels(keys)
        sides = np.maximum(facts["height"], facts["width"]).tolist()
        size = config.size or min(config.max_size, config.centre_crop or config.max_size, statistics.median_low(sides))
        scaling, warnings = choose_scaling(self.extents(keys), len(keys), channels)
        return DataSpec(channels, size, (), (), (), scaling.shared, scaling), warnings

    def fitted(self, keys: Sequence[str], spec: DataSpec) -> DiskImages | None:
        """These images, if they were fitted to this spec on the way."""
        if self._early is not None:
            guess, images = self._early
            if all(
                getattr(guess, name) == getattr(spec, name) for name in ("channels", "size", "scaling", "isotropic")
            ):
                return images.select([self.positions[key] for key in keys])
        self._early = None
        return None
