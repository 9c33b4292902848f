"""What training would see in some data."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data import datasets
from filtra_cli.data.discovery.base import Source, Untrainable
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.tasks.direction.labels import Upright
from filtra_cli.tasks.labels import Labels


@dataclass(frozen=True)
class Inspection:
    """`facts` are the command's JSON."""

    source: Source
    kind: Labels
    spec: DataSpec
    facts: dict[str, Any]


def _ends(statistics: DataStatistics, channels: int) -> list[list[float | None]]:
    """Each channel's least and greatest value over all images, or `None` if all are missing."""
    low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
    for extent in statistics.extents(list(statistics.positions)):
        ends = extent.per_channel(channels)
        low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
    return [[value if np.isfinite(value) else None for value in ends.tolist()] for ends in (low, high)]


def inspect(kind: Labels) -> Inspection:
    """A file that cannot be read is an error here too. Whatever else would stop training is told as `refusal`."""
    refusal, assignment, more = None, None, list[str]()
    try:
        source = datasets.open_source(kind)
    except Untrainable as error:
        refusal, kind = str(error), Upright(kind.config)
        source = datasets.open_source(kind)
    known, source.samples = source.everything(), True
    statistics = DataStatistics(source, list(known))
    try:
        if source.fixed_spec:
            assignment = datasets.divide_as_stored(source, kind, source.fixed_spec)
        else:
            assignment, _, more = datasets.assign_splits(source, kind, statistics, None)
        more += kind.audit(source, assignment)
    except Untrainable as error:
        refusal = refusal or str(error)
    spec, sizes, warnings, own = datasets.describe(statistics, kind, assignment["train"] if assignment else list(known))
    spec = replace(source.fixed_spec or spec, classes=spec.classes)
    minimum, maximum = _ends(statistics, spec.channels)
    facts: dict[str, Any] = {
        "samples": len(known),
        "channels": spec.channels,
        "size": spec.size,
        **{
            name: [int(statistics.facts[name].min()), int(statistics.facts[name].max())] for name in ("height", "width")
        },
        "classes": sizes,
        "splits": {split: len(keys) for split, keys in (assignment or {}).items()},
        "minimum": minimum,
        "maximum": maximum,
        "scaling": spec.scaling and asdict(spec.scaling),
        "duplicates": [[source.name(key) for key in keys] for keys in statistics.duplicates],
        "skipped": [{"path": path, "reason": reason} for path, reason in source.skipped.items()],
        "notices": [*datasets.source_warnings(source), *warnings, *more],
        "refusal": refusal,
    }
    if areas := source.settle(assignment or {}):
        facts["areas"] = areas
    return Inspection(source, kind, spec, facts | own)
