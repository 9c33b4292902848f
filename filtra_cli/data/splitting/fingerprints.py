"""Reading a source's images for what identifies them: a hash for exact copies, and descriptors for related images."""

import zlib
from collections.abc import Sequence

from filtra_cli.data.discovery.base import Area, Source, progress
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.pixels.hashing import content_hash
from filtra_cli.data.splitting.relations import RelationFinder

_BOX_HASH_SHIFT = 24  # keeps a box's CRC-32 apart from the low bits, which hold the image's orientation


def area_hashes(source: Source, keys: Sequence[str]) -> dict[str, int]:
    """The hash of each key that is an area. It comes from its image's hash and its box, so no area is read."""
    hashes = {}
    for key in keys:
        if key in source.areas:
            image, box = source.areas[key]
            box_hash = zlib.crc32(repr(list(box)).encode())
            hashes[key] = source.scene_hashes(image).oriented ^ (box_hash << _BOX_HASH_SHIFT)
    return hashes


def hashes_of(source: Source, keys: Sequence[str]) -> dict[str, int]:
    """Read and hash these images and areas."""
    image_keys = [key for key in keys if key not in source.areas]
    images = progress(source.read_images(image_keys), len(image_keys))
    hashes = {image_keys[position]: content_hash(image, extent_of(image)) for position, image in images}
    return hashes | area_hashes(source, keys)


def read_into(finder: RelationFinder, source: Source, keys: Sequence[str], prefix: str = "") -> dict[str, int]:
    """Add these images and areas to a finder, and return their hashes by key.

    In the finder each key has the `prefix`, which keeps the keys of several sources apart.
    """
    finder.areas |= {prefix + key: Area(prefix + image, box) for key, (image, box) in source.areas.items()}
    hashes = area_hashes(source, keys)
    read_keys = source.statistics_keys(keys)
    for position, image in progress(source.read_images(read_keys), len(read_keys)):
        key = read_keys[position]
        finder.add(prefix + key, image)
        if key not in hashes:
            hashes[key] = content_hash(image, extent_of(image))
    return hashes
