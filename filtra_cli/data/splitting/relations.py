"""Which images are related by what their files hold: near copies, one patient's images, and overlapping map tiles."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, final

import numpy as np

from filtra_cli.data.discovery.base import Source
from filtra_cli.data.splitting.near_copies import THUMBNAIL_SIDE, near_copies, thumbnail
from filtra_cli.data.splitting.overlaps import Footprint, blocks, footprint_of, overlapping
from filtra_cli.data.splitting.splits import RelatedGroups, connected_units
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Box

# Roboflow names each augmented copy after its original. Cropped or freely rotated, it is no near copy.
_AUGMENTED_COPY = re.compile(r"(?P<original>.+)\.rf\.[0-9a-f]{32}\.\w+")
_MAX_MOSAIC_FRACTION = 1 / 3  # of the data. Overlapping tiles that make up more are split in blocks
_MOSAIC_BLOCKS = 16  # enough that a tenth can be held out, and few enough that most tiles lie inside a block


def sets_by_value(values: Mapping[str, Hashable]) -> list[list[str]]:
    """The keys of each value that several keys have."""
    keys_by_value = defaultdict(list)
    for key, value in values.items():
        keys_by_value[value].append(key)
    return [keys for keys in keys_by_value.values() if len(keys) > 1]


class Relations(NamedTuple):
    """Sets of keys, in each of which every image is related to every other."""

    near_copies: RelatedGroups
    augmented_copies: RelatedGroups
    patients: RelatedGroups
    overlaps: RelatedGroups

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

    def summary(self) -> str:
        """Such as "60 near copies, 12 map tiles that overlap"; empty if no images are related."""
        descriptions = (
            "near copies",
            "augmented copies",
            "images that share a DICOM patient ID",
            "map tiles that overlap",
        )
        phrases = []
        for sets, description in zip(self, descriptions, strict=True):
            if sets:
                phrases.append(f"{len(set().union(*sets)):,} {description}")
        return ", ".join(phrases)


def relatives(keys: Iterable[str], links: RelatedGroups) -> set[str]:
    """The keys that are in a set with one of these. A relative's relatives do not count."""
    keys = set(keys)
    return {key for link in links if not keys.isdisjoint(link) for key in link}


@final
class RelationFinder:
    """Keeps what is needed of each image as it is read, about half a kilobyte, and then finds the related ones.

    `--group-column none` switches off what files merely declare: patients and coordinates.
    """

    def __init__(self, source: Source, keys: Sequence[str]) -> None:
        self._source = source
        self._row_by_key = {key: row for row, key in enumerate(keys)}
        self._thumbnails = np.zeros((len(keys), THUMBNAIL_SIDE, THUMBNAIL_SIDE), np.float16)
        self._patients: dict[str, str] = {}
        self._geometries: dict[str, Geometry] = {}  # of the images that are cut into areas
        self._footprints: dict[str, Footprint] = {}
        self._uses_tags = (source.config.group_column or "").lower() != "none"

    def add(self, key: str, image: ImageData) -> None:
        self._thumbnails[self._row_by_key[key]] = thumbnail(image)
        if not self._uses_tags:
            return
        area = self._source.areas.get(key)
        if image.patient:
            self._patients[area.image if area else key] = image.patient
        if area:
            self._geometries[area.image] = image.geometry
            return
        footprint = footprint_of(image.geometry, Box(0, 0, *image.shape))
        if footprint is not None:
            self._footprints[key] = footprint

    def _footprints_of(self, keys: Sequence[str]) -> dict[str, Footprint]:
        """An area's footprint follows from its image's geometry, so the area itself need not have been read."""
        footprints = {}
        for key in keys:
            footprint = self._footprints.get(key)
            area = self._source.areas.get(key)
            if area and area.image in self._geometries:
                footprint = footprint_of(self._geometries[area.image], area.box)
            if footprint is not None:
                footprints[key] = footprint
        return footprints

    def _patient_sets(self, keys: Sequence[str]) -> list[list[str]]:
        """Each patient's images. The areas of a single image do not count, as gaps keep those apart."""
        areas = self._source.areas
        image_of = {key: areas[key].image if key in areas else key for key in keys}
        patients = {key: self._patients[image] for key, image in image_of.items() if image in self._patients}
        return [members for members in sets_by_value(patients) if len({image_of[key] for key in members}) > 1]

    def _near_copy_sets(self, keys: Sequence[str]) -> list[list[str]]:
        read_keys = [key for key in keys if key in self._row_by_key]
        thumbnails = self._thumbnails[[self._row_by_key[key] for key in read_keys]]
        sets = near_copies(thumbnails, len(self._source.everything()))
        return [[read_keys[row] for row in rows] for rows in sets]

    def among(self, keys: Sequence[str]) -> Relations:
        """The relations between these images, whatever other images were added."""
        name_matches = filter(None, map(_AUGMENTED_COPY.fullmatch, keys))
        return Relations(
            near_copies=self._near_copy_sets(keys),
            augmented_copies=sets_by_value({match.string: match["original"] for match in name_matches}),
            patients=self._patient_sets(keys),
            overlaps=overlapping(self._footprints_of(keys)),
        )

    def tile_groups(self, keys: Sequence[str], overlaps: RelatedGroups) -> RelatedGroups:
        """The groups of overlapping tiles that a split must not divide.

        A mosaic whose tiles all chain together could not be split at all, so it counts as several blocks. The tiles
        that overlap a held-out block must then be dropped.
        """
        groups = []
        footprints = self._footprints_of(keys)
        for mosaic in connected_units(footprints, overlaps):
            if len(mosaic) == 1:
                continue
            if len(mosaic) > _MAX_MOSAIC_FRACTION * len(keys):
                groups += blocks(mosaic, footprints, max(1, len(keys) // _MOSAIC_BLOCKS))
            else:
                groups.append(mosaic)
        return groups
