"""The network's working resolution and depth, from the sizes of the training objects."""

import numpy as np

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.tasks.objects import measuring

# Widths in pixels, at the working resolution.
_MEDIAN_WIDTH = 14  # the least that the median object keeps
_SMALL_WIDTH = 6  # the least that the small objects keep
_WIDTH_SEEN_WHOLE = 64  # the most that a U-Net of four levels sees whole
_MAX_SHRINK = 32
_MAX_EXTRA_LEVELS = 2


def object_sizes(ids: np.ndarray, count: int) -> np.ndarray:
    """A row for each object of a label image: its width, its area, and 1 if the image's edge cuts it."""
    columns = [measuring.widths(ids, count), measuring.areas(ids, count), measuring.touches_edge(ids, count)]
    return np.stack(columns, 1)[1:]


def rules_for(sizes: np.ndarray, object_size: float | None) -> ObjectRules:
    """From the `object_sizes` of all training objects. `object_size` is the usual width, if the user gave one."""
    widths, areas, is_cut = sizes.T
    if not is_cut.all():
        widths = widths[is_cut == 0]
    small, median, large = np.percentile(widths, [10, 50, 98])
    factor = min(median / _MEDIAN_WIDTH, small / _SMALL_WIDTH)
    if object_size:
        factor = object_size / _MEDIAN_WIDTH
    shrink = 2 ** int(np.log2(np.clip(factor, 1, _MAX_SHRINK)))

    # Each further level doubles the width that the network sees whole.
    missing_levels = np.ceil(np.log2(large / shrink / _WIDTH_SEEN_WHOLE))
    extra_levels = int(np.clip(missing_levels, 0, _MAX_EXTRA_LEVELS))
    # Well below the smallest objects. The second bound holds where the first is set by slivers at an area's edge.
    min_area = int(max(np.percentile(areas, 1) / 2, np.percentile(areas, 5) / 4))
    return ObjectRules(shrink, extra_levels, min_area)
