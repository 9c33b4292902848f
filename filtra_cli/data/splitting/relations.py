"""Which images are related by what their files hold: copies, one patient's images, and tiles that overlap."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, final

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Area, Part
from filtra_cli.data.splitting.near_copies import THUMBNAIL_SIDE, grey_image, near_copies, thumbnail
from filtra_cli.data.splitting.overlaps import Footprint, blocks, footprint_of, overlapping
from filtra_cli.data.splitting.rotated_copies import HARMONICS_SHAPE, harmonics, rotated_copies
from filtra_cli.data.splitting.splits import RelatedGroups, connected_units
from filtra_cli.data.splitting.stitching import SKETCH, sketch, stitched_footprints
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Box

# Roboflow names each augmented copy after its original. Zoomed or sheared, it could not be found by its pixels.
_AUGMENTED_COPY = re.compile(r"(?P<original>.+)\.rf\.[0-9a-f]{32}\.\w+")
# Overlapping tiles that make up more than these fractions are split in blocks.
_MAX_MOSAIC_OF_DATA = 1 / 3
_MAX_MOSAIC_OF_CLASS = 1 / 2
_MOSAIC_BLOCKS = 16  # enough that a tenth can be held out, and few enough that most tiles lie inside a block

_DESCRIPTOR = np.dtype(
    [("thumbnail", "f2", (THUMBNAIL_SIDE, THUMBNAIL_SIDE)), ("harmonics", "f2", HARMONICS_SHAPE), ("sketch", SKETCH)]
)


def sets_by_value(values: Mapping[str, Hashable]) -> list[list[str]]:
    """The keys of each value that several keys have."""
    keys_by_value = defaultdict(list)
    for key, value in values.items():
        keys_by_value[value].append(key)
    return [keys for keys in keys_by_value.values() if len(keys) > 1]


class Relations(NamedTuple):
    """Sets of keys, in each of which every image is related to every other; and where the tiles among them lie."""

    near_copies: RelatedGroups
    augmented_copies: RelatedGroups
    patients: RelatedGroups
    overlaps: RelatedGroups
    footprints: dict[str, Footprint]

    def links(self) -> RelatedGroups:
        return [*self.near_copies, *self.augmented_copies, *self.patients, *self.overlaps]

    def groups(self, declared: RelatedGroups) -> RelatedGroups:
        """All sets, with the groups that the user `declared`, but without near copies that would join two others.

        Simple images can be near copies by chance, and a few such pairs would chain all patients into one group.
        """
        certain = [*declared, *self.augmented_copies, *self.patients, *self.overlaps]
        units = connected_units({key for keys in certain for key in keys}, certain)
        unit_of = {key: number for number, unit in enumerate(units) for key in unit}
        groups = certain
        for keys in self.near_copies:
            joined_units = {unit_of[key] for key in keys if key in unit_of}
            if len(joined_units) <= 1:
                groups.append(keys)
        return groups

    def tile_groups(self, strata: Part) -> RelatedGroups:
        """The groups of overlapping tiles that a split must not divide. `strata` has the stratum of every image.

        A mosaic that is much of the data, or most of a class, could not be held out whole. So it counts as several
        blocks. The tiles that overlap a held-out block must then be dropped.
        """
        stratum_sizes = Counter(strata.values())
        groups = []
        for mosaic in connected_units(self.footprints, self.overlaps):
            if len(mosaic) == 1:
                continue
            [(stratum, count)] = Counter(strata[key] for key in mosaic).most_common(1)
            if len(mosaic) > _MAX_MOSAIC_OF_DATA * len(strata):
                groups += blocks(mosaic, self.footprints, max(1, len(strata) // _MOSAIC_BLOCKS))
            elif count > _MAX_MOSAIC_OF_CLASS * stratum_sizes[stratum]:
                groups += blocks(mosaic, self.footprints, max(1, len(mosaic) // _MOSAIC_BLOCKS))
            else:
                groups.append(mosaic)
        return groups

    def summary(self) -> str:
        """Such as "60 near copies, 12 tiles that overlap"; empty if no images are related."""
        sets_by_description = {
            "near copies": self.near_copies,
            "augmented copies": self.augmented_copies,
            "images that share a DICOM patient ID": self.patients,
            "tiles that overlap": self.overlaps,
        }
        phrases = []
        for description, sets in sets_by_description.items():
            if sets:
                phrases.append(f"{len(set().union(*sets)):,} {description}")
        return ", ".join(phrases)


def relatives(keys: Iterable[str], links: RelatedGroups) -> set[str]:
    """The keys that are in a set with one of these. A relative's relatives do not count."""
    keys = set(keys)
    return {key for link in links if not keys.isdisjoint(link) for key in link}


@final
class RelationFinder:
    """Keeps what is needed of each image as it is read, about 1.6 kilobytes, and then finds the related ones.

    `--group-column none` switches off all but the search for copies.

    Attributes:
        areas: The keys that stand for a part of an image. They need not all be read.
    """

    def __init__(self, config: DataConfig, areas: Mapping[str, Area] | None = None) -> None:
        self.areas = dict(areas or {})
        self._only_copies = config.has_groups_off
        self._row_by_key: dict[str, int] = {}
        self._descriptors = bytearray()
        self._patients: dict[str, str] = {}
        self._geometries: dict[str, Geometry] = {}  # of the images that are cut into areas
        self._footprints: dict[str, Footprint] = {}

    def add(self, key: str, image: ImageData) -> None:
        descriptor = np.zeros((), _DESCRIPTOR)
        grey = grey_image(image)
        descriptor["thumbnail"] = thumbnail(grey)
        descriptor["harmonics"] = harmonics(grey)
        if not self._only_copies:
            self._add_tags(key, image)
            if image.geometry.to_map is None:
                descriptor["sketch"] = sketch(image)
        self._row_by_key[key] = len(self._descriptors) // _DESCRIPTOR.itemsize
        self._descriptors += descriptor.tobytes()

    def _add_tags(self, key: str, image: ImageData) -> None:
        """Keep what the file declares: its patient, and its place on a map."""
        area = self.areas.get(key)
        if image.patient:
            self._patients[area.image if area else key] = image.patient
        if area:
            self._geometries[area.image] = image.geometry
            return
        footprint = footprint_of(image.geometry, Box(0, 0, *image.shape))
        if footprint is not None:
            self._footprints[key] = footprint

    def _footprints_on_maps(self, keys: Sequence[str]) -> dict[str, Footprint]:
        """An area's footprint follows from its image's geometry, so the area itself need not have been read."""
        footprints = {}
        for key in keys:
            footprint = self._footprints.get(key)
            area = self.areas.get(key)
            if area and area.image in self._geometries:
                footprint = footprint_of(self._geometries[area.image], area.box)
            if footprint is not None:
                footprints[key] = footprint
        return footprints

    def _patient_sets(self, keys: Sequence[str]) -> list[list[str]]:
        """Each patient's images. The areas of a single image do not count, as gaps keep those apart."""
        image_of = {key: self.areas[key].image if key in self.areas else key for key in keys}
        patients = {key: self._patients[image] for key, image in image_of.items() if image in self._patients}
        return [members for members in sets_by_value(patients) if len({image_of[key] for key in members}) > 1]

    def among(self, keys: Sequence[str], dataset_size: int) -> Relations:
        """The relations between these images of a data set of so many, whatever other images were added."""
        read_keys = [key for key in keys if key in self._row_by_key]
        rows = [self._row_by_key[key] for key in read_keys]
        descriptors = np.frombuffer(self._descriptors, _DESCRIPTOR)

        copies = near_copies(descriptors["thumbnail"][rows], dataset_size)
        copies += rotated_copies(descriptors["harmonics"][rows], dataset_size)
        distinct_copies = sorted(set(map(tuple, copies)))
        stitched = stitched_footprints(descriptors["sketch"][rows])
        footprints = self._footprints_on_maps(keys) | {read_keys[row]: stitched[row] for row in sorted(stitched)}
        name_matches = filter(None, map(_AUGMENTED_COPY.fullmatch, keys))
        return Relations(
            near_copies=[[read_keys[row] for row in members] for members in distinct_copies],
            augmented_copies=sets_by_value({match.string: match["original"] for match in name_matches}),
            patients=self._patient_sets(keys),
            overlaps=overlapping(footprints),
            footprints=footprints,
        )
