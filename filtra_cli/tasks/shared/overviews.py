"""Thumbnails of large images, which show the split that each of their areas belongs to."""

import math
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.plots.canvas import Overview
from filtra_cli.plots.overlays import visible

_MAX_OVERVIEWS = 3
_MAX_SIDE = 1024  # pixels


def overviews(source: SceneSource, spec: DataSpec) -> list[Overview]:
    """One for each of the first images that were cut into areas."""
    images = list(dict.fromkeys(area.image for area in source.areas.values()))
    return [_overview(source, image, spec) for image in images[:_MAX_OVERVIEWS]]


def _overview(source: SceneSource, image_key: str, spec: DataSpec) -> Overview:
    image = source.overview(image_key, spec)
    boxes = [(box, source.area_splits[key]) for key, box in source.kept.items() if source.areas[key].image == image_key]
    name = Path(image_key).name
    if image.sample_of is not None:
        name += ", from samples"
    step = math.ceil(max(image.values.shape[1:]) / _MAX_SIDE)
    subsampled = slice(None, None, step)
    rgb = visible(Scaled(image, spec).window(subsampled, subsampled), spec)
    return Overview(rgb, image.shape, boxes, name)
