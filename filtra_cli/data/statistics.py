"""One pass over a user's images, for all that must be known before they can be split and scaled."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, final

import numpy as np

from filtra_cli.config.datasets import DataSpec, SeenImages
from filtra_cli.data.discovery.base import Source, progress
from filtra_cli.data.pixels import fitting, seen
from filtra_cli.data.pixels.extents import Extent, choose_scaling, extent_of
from filtra_cli.data.pixels.hashing import content_hash
from filtra_cli.data.pixels.signed import with_input_fields
from filtra_cli.data.splitting.fingerprints import area_hashes
from filtra_cli.data.splitting.relations import RelationFinder
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskCache, DiskImages
from filtra_cli.io.images import ImageData
from filtra_cli.messages import WarningLog

_PREVIEW_IMAGES = 16  # from which the spec is guessed; a wrong guess only costs a second pass
_FITTING_FIELDS = ("channels", "size", "scaling", "isotropic")  # those of a spec on which a fitted image depends
_RECORD = [
    ("bands", "i4"),
    ("height", "i4"),
    ("width", "i4"),
    ("white", "i4"),  # as in `Extent`
    ("grey", "?"),
    ("integers", "?"),
    ("gaps", "?"),  # whether any value is missing
    ("all_missing", "?"),
    ("pixel_size", "f8"),  # in µm, or NaN
    ("hash", "i8"),
    ("extent_start", "i8"),  # where each band's least and greatest value lie in the disk cache
]


class _Prefitted(NamedTuple):
    """Images that were fitted to a guessed spec during the pass."""

    spec: DataSpec
    images: DiskImages


@final
class DataStatistics:
    """What each image holds. A short record of each stays in memory, and its bands' extents go to disk.

    Decoding is most of the cost, so with `fit_early` images are also fitted to the spec that the first few
    suggest. For ordinary 8-bit images that is nearly always the final one, and they are read only once.

    Attributes:
        facts: A structured array with a record for each image that was read.
        positions: By key, the row of `facts`. Of very many areas, only a sample is read.
        file_warnings: The warnings about the images.
        relation_finder: Knows which of the images are related.
    """

    def __init__(
        self, source: Source, keys: Sequence[str], fit_early: bool = False, spec: DataSpec | None = None
    ) -> None:
        """With the `spec` of a trained run, the images are read as that run reads them."""
        self.source = source
        self.file_warnings = WarningLog()
        self._all_keys = keys
        keys = source.statistics_keys(keys)
        self.positions = {key: position for position, key in enumerate(keys)}
        self.facts = np.zeros(len(keys), _RECORD)
        self.relation_finder = RelationFinder(source.config, source.areas)
        self._extents = DiskCache()
        self._channel_order = seen.ChannelOrder()
        self._prefitted = self._guess_spec(keys) if fit_early else None
        for position, as_saved in progress(source.read_images(keys, spec), len(keys)):
            image = self._channel_order.aligned(as_saved)
            self._record(position, image, as_saved)
            self.relation_finder.add(keys[position], image)
            self._prefit(position, image)

    def _guess_spec(self, keys: Sequence[str]) -> _Prefitted | None:
        """The spec of the first few images, and room for all; or `None` unless they are plain 8-bit and alike."""
        preview_keys = keys[:_PREVIEW_IMAGES]
        preview = DataStatistics(self.source, preview_keys)
        all_8_bit = (preview.facts["white"] == 255).all()
        bands_differ = np.ptp(preview.facts["bands"]) > 0
        if not all_8_bit or bands_differ or preview.facts["gaps"].any():
            return None
        spec, _ = preview.describe(preview_keys)
        shape = (spec.channels, spec.size, spec.size)
        return _Prefitted(spec, DiskImages(len(keys), shape, fitting.stored_type(spec)))

    def _prefit(self, position: int, image: ImageData) -> None:
        if self._prefitted is None:
            return
        try:
            self._prefitted.images[position] = fitting.fit(image, self._prefitted.spec)
        except InputError:  # other bands than the first few have, which `describe` will judge
            self._prefitted = None

    def _record(self, position: int, image: ImageData, as_saved: ImageData) -> None:
        """`as_saved` has its bands in the order of its file, by which a run recognises it later."""
        extent = extent_of(image)
        height, width = image.shape
        all_missing = extent.has_missing and (extent.low > extent.high).all()
        self.facts[position] = (
            len(image.values),
            height,
            width,
            extent.white,
            image.is_grey(),
            extent.integers,
            extent.has_missing,
            all_missing,
            image.geometry.measured_micrometres or np.nan,
            content_hash(as_saved, extent),
            self._extents.append(np.array([extent.low, extent.high])),
        )
        warnings = list(image.file_warnings)
        if extent.has_missing:
            warnings.append("missing values (NaN or no-data), which set no scale and get their band's lowest value")
        if image.sample_of:
            warnings.append("too many pixels to hold, so what is said of its values comes from a sample")
        self.file_warnings.add(image.name, warnings)

    def _records(self, keys: Sequence[str]) -> np.ndarray:
        return self.facts[[self.positions[key] for key in keys if key in self.positions]]

    def extents(self, keys: Sequence[str]) -> Iterator[Extent]:
        """The extent of each of these images that was read."""
        for record in self._records(keys)[["bands", "extent_start", "integers", "white", "gaps"]]:
            bands, start, integers, white, has_missing = record.item()
            low, high = self._extents.read_into(start, np.empty((2, bands)))
            yield Extent(low, high, integers, white, has_missing)

    def hashes(self) -> dict[str, int]:
        """Each image's content hash, by key."""
        whole_images = dict(zip(self.positions, self.facts["hash"].tolist(), strict=True))
        return whole_images | area_hashes(self.source, self._all_keys)

    @cached_property
    def duplicates(self) -> list[list[str]]:
        """The keys of each set of exact copies. Images in which every pixel is missing are nobody's copies."""
        empty = {key for key, position in self.positions.items() if self.facts["all_missing"][position]}
        keys_by_hash = defaultdict(list)
        for key, image_hash in self.hashes().items():
            if key not in empty:
                keys_by_hash[image_hash].append(key)
        return [keys for keys in keys_by_hash.values() if len(keys) > 1]

    def _most_bands(self) -> int:
        """The number of bands. All images must have the same, except that grey and colour may be mixed."""
        bands, first_positions, image_counts = np.unique(self.facts["bands"], return_index=True, return_counts=True)
        if len(bands) == 1 or bands.tolist() == [1, 3]:
            return int(bands.max())
        usual, *_, rarest = np.argsort(-image_counts, kind="stable")
        keys = list(self.positions)
        usual_name = self.source.name(keys[first_positions[usual]])
        rarest_name = self.source.name(keys[first_positions[rarest]])
        raise InputError(
            f"{rarest_name} has {bands[rarest]} band(s), but {image_counts[usual]:,} image(s), such as {usual_name}, "
            f"have {bands[usual]}. Remove it, or choose the bands that all have with --bands."
        )

    def _input_channels(self, keys: Sequence[str]) -> int:
        config = self.source.config
        bands = self._most_bands()
        if config.channels:
            return config.channels
        may_merge_grey = self.source.merges_grey and not config.bands and not config.inputs
        if may_merge_grey and self._records(keys)["grey"].all():
            return 1
        return bands

    def _input_size(self, keys: Sequence[str]) -> int:
        config = self.source.config
        if config.size:
            return config.size
        records = self._records(keys)
        median_side = statistics.median_low(np.maximum(records["height"], records["width"]).tolist())
        return min(median_side, config.max_size, config.centre_crop or config.max_size)

    def describe(self, keys: Sequence[str]) -> tuple[DataSpec, list[str]]:
        """The spec that suits these training images, as yet without classes, mean or std; and warnings about it."""
        channels = self._input_channels(keys)
        size = self._input_size(keys)
        scaling, warnings = choose_scaling(self.extents(keys), len(keys), channels)
        spec = DataSpec(channels, size, classes=(), mean=(), std=(), value_range=scaling.shared, scaling=scaling)
        spec = with_input_fields(spec, self.source.config.inputs, self.extents(keys))
        return replace(spec, seen=self._seen_images(keys, spec)), warnings

    def _seen_images(self, keys: Sequence[str], spec: DataSpec) -> SeenImages:
        records = self._records(keys)
        images = SeenImages(self._channel_order.names(spec.channels))
        images = seen.with_sizes(images, records["pixel_size"], np.maximum(records["height"], records["width"]))
        return seen.with_values(images, self.extents(keys), spec)

    def fitted(self, keys: Sequence[str], spec: DataSpec) -> DiskImages | None:
        """These images, if they were fitted to this spec during the pass."""
        if self._prefitted is None:
            return None
        guess, images = self._prefitted
        if any(getattr(guess, name) != getattr(spec, name) for name in _FITTING_FIELDS):
            self._prefitted = None  # which frees their disk cache
            return None
        return images.select([self.positions[key] for key in keys])
