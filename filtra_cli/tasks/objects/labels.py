"""Objects, each with its outline from a mask, and perhaps with its heading and class from a table of points.

A pixel is stored as one code: its object's number times 256, plus its arrow in 255ths of a turn, or 0 for none.
That leaves `IGNORED` free. A scene's table has each object's angle and class, or NaN.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import IGNORED, DataSpec, ObjectRules
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.discovery.base import Source, Untrainable, progress
from filtra_cli.data.discovery.table import file_in, split_in
from filtra_cli.data.labels import Description
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.points import Point, read_points
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.io.tables.cells import read_table
from filtra_cli.messages import some
from filtra_cli.tasks.measured_direction.labels import read_angles
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.arrows import inward
from filtra_cli.tasks.objects.numbering import Numbered, numbered, place
from filtra_cli.tasks.segment.labels import Masks

_WORKING_WIDTH, _LEAST_WIDTH = 14, 6  # pixels that the usual object keeps, and that the small ones keep
_SEEN_WHOLE = 64  # the width of an object that a U-Net of four levels still sees whole


def encoded(ids: np.ndarray, step: int = 1) -> np.ndarray:
    arrows = np.nan_to_num(np.rint(inward(ids, step) * (255 / 360)) % 255 + 1).astype(np.int32)
    return np.where(ids < 0, IGNORED, ids << 8 | arrows)


def ids_of(codes: np.ndarray) -> np.ndarray:
    return np.where(codes == IGNORED, -1, codes >> 8)


def arrows_of(codes: np.ndarray) -> np.ndarray:
    """In degrees, or NaN."""
    steps = (codes & 255).astype(np.float32)
    return np.where((steps > 0) & (codes > IGNORED), (steps - 1) * np.float32(360 / 255), np.nan)


def rules_for(sizes: np.ndarray, usual: float | None) -> ObjectRules:
    """From each training object's width, area, and whether it touches the edge. `usual` is the user's own width."""
    widths, areas, cut = sizes.T
    whole = widths[cut == 0] if (cut == 0).any() else widths
    small, middle, large = np.percentile(whole, [10, 50, 98])
    factor = usual / _WORKING_WIDTH if usual else min(middle / _WORKING_WIDTH, small / _LEAST_WIDTH)
    shrink = 2 ** int(np.log2(np.clip(factor, 1, 32)))
    more_levels = int(np.clip(np.ceil(np.log2(large / shrink / _SEEN_WHOLE)), 0, 2))
    least = np.percentile(areas, 1) / 2
    return ObjectRules(shrink, more_levels, int(least))


class Objects(Masks):
    counted = "objects"
    objects = True

    def open(self, path: Path) -> Source:
        self.points = dict[str, list[Point]]()
        return super().open(path)

    def read_table(self, path: Path) -> None:
        if not (self.config.angle_column or self.config.target):
            raise InputError("Name the table's column of angles with --angle-column, or of classes with --target.")
        source, table = self.source, read_table(path, self.config.encoding)
        keys, splits = list(source.paths), dict[str, str]()
        names = Names([tuple(key.split("/")) for key in keys])
        columns, orphans = Columns(table, names, self.config), []
        points = read_points(columns, read_angles(columns) if self.config.angle_column else {})
        if not points:
            raise InputError(f"No row of {path} has an angle or a class.")
        for row in columns.rows:
            if (number := file_in(row, columns, names)) is None:
                orphans.append(f"'{row.cells[columns.name]}' (line {row.line})")
                continue
            key, group = keys[number], "" if columns.group is None else row.cells[columns.group]
            self.points.setdefault(key, []).extend([points[row.line]] if row.line in points else [])
            split = split_in(row, columns)
            if (split and splits.setdefault(key, split) != split) or (
                group and source.groups.setdefault(key, group) != group
            ):
                raise InputError(f"{path}, line {row.line}: the rows of {key} differ in their split or group.")
        if splits:
            known = {key: splits.get(key, split) for split in SPLITS for key in source.part(split)}
            source.parts = {split: {key: "" for key in known if known[key] == split} for split in SPLITS}
        source.skipped.pop(str(table.path), None)
        source.warnings += [*table.warnings, columns.describe(), *columns.warnings]
        if orphans:
            source.warnings.append(f"{len(orphans):,} row(s) of {path} name no image with a mask: {some(orphans)}.")

    def _classes(self, of_masks: Sequence[str]) -> tuple[str, ...]:
        """None are learned if there is only one."""
        listed = sorted({point.label for points in self.points.values() for point in points} - {""})
        return tuple(names) if len(names := listed or of_masks[1:]) > 1 else ("object",)

    def _points(self, key: str) -> list[Point]:
        """Those of an image or an area, from its own corner."""
        image, box = self.source.where(key)
        if box is None:
            return self.points.get(image, [])
        within = (p for p in self.points.get(image, ()) if box.left <= p.x < box.right and box.top <= p.y < box.bottom)
        return [point._replace(x=point.x - box.left, y=point.y - box.top) for point in within]

    def _table(self, key: str, found: Numbered, spec: DataSpec) -> np.ndarray:
        table, numbers = (
            np.full((len(found.classes), 2), np.nan, np.float32),
            {c: n for n, c in enumerate(spec.classes)},
        )
        table[:, 0] = found.angles
        if not (self.config.target and self.points):
            table[1:, 1] = np.minimum(found.classes[1:] - 1, len(numbers) - 1)
        for number, point in place(self._points(key), found.ids)[0].items():
            if point.label and len(numbers) > 1 and point.label not in numbers:
                raise InputError(f"{self.config.labels}, line {point.line}: the network has no class '{point.label}'.")
            table[number] = point.angle, numbers.get(point.label, table[number, 1]) if len(numbers) > 1 else 0
        return table

    def _judge_rows(self, stray: list[Point], spare: list[Point]) -> list[str]:
        def lines(points: list[Point]) -> str:
            return some([f"line {point.line} (x {point.x:g}, y {point.y:g})" for point in sorted(points)], 8)

        table, total = self.config.labels, sum(map(len, self.points.values()))
        given = {point.line: point for points in self.points.values() for point in points}
        stray, spare = ([given[point.line] for point in points] for points in (stray, spare))
        if self.points and 2 * len(stray) >= total + (total > 0):
            raise InputError(
                f"{len(stray):,} of the {total:,} rows of {table} lie on no object: {lines(stray)}. x and y count "
                "pixels from the image's top left corner, to the right and down."
            )
        faults = {"lie on no object": stray, "lie on an object that has another row, nearer its centre": spare}
        return [
            f"{len(points):,} row(s) of {table} {fault}, and are not used: {lines(points)}."
            for fault, points in faults.items()
            if points
        ]

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        masks, trained = self.surveyed(statistics), set(train)
        spec = replace(spec, masks=masks.coding, classes=self._classes(masks.classes))
        if masks.background < 0 or masks.classes[0] != "background":
            raise InputError("The masks have no background, so no objects. Name its value with data.background.")
        sizes, stray, spare, by_parts, kinds = [np.empty((0, 3))], list[Point](), list[Point](), 0, []
        for key in progress(statistics.positions, len(statistics.positions)):
            found = numbered(self.source.mask(key), masks.coding)
            _, off, lost = place(self._points(key), found.ids)
            stray, spare, by_parts, count = stray + off, spare + lost, by_parts + found.by_parts, len(found.classes) - 1
            kinds.append(self._table(key, found, spec)[1:, 1])
            if key in trained:
                measures = measuring.widths, measuring.areas, measuring.touches_edge
                sizes.append(np.stack([measure(found.ids, count)[1:] for measure in measures], 1))
        if not len(measured := np.concatenate(sizes)):
            raise Untrainable(f"The training masks of {self.config.path} hold no objects.")
        rules, usual = rules_for(measured, self.config.object_size), float(np.median(measured[:, 0]))
        sides = np.maximum(statistics.facts["height"], statistics.facts["width"])
        side = min(self.config.max_size * 2**rules.more_levels * rules.shrink, int(np.median(sides)))
        spec = replace(spec, objects=rules, size=self.config.size * rules.shrink if self.config.size else side)
        warnings = [*masks.warnings, *self._judge_rows(stray, spare)]
        if by_parts:
            warnings.append(
                f"{by_parts:,} mask(s) have no number for each object, so each connected part is one object. "
                "Objects that touch there are learned, and scored, as one."
            )
        if len(spec.classes) > 1 and not self.config.target and np.isscalar(found.angles):
            warnings.append("The mask values are read as classes of objects. If not, add --set data.masks=instances.")
        if self.source.areas and 4 * usual > np.median(sides):
            warnings.append("The areas are small for these objects, and cut many of them. Raise data.area_size.")
        if rules.shrink > 1:
            warnings.append(
                f"The usual object is {usual:.0f} pixels wide, so the network works at 1/{rules.shrink} of the "
                "resolution. data.object_size changes this."
            )
        every = np.concatenate(kinds)
        counts = {name: int((every == number).sum()) for number, name in enumerate(spec.classes)}
        facts = {"objects": len(every), "object_size": usual, "shrink": rules.shrink}
        return Description(spec, counts if len(counts) > 1 else {"object": len(every)}, warnings, facts)

    def _labelled(self, key: str, spec: DataSpec) -> tuple[Scaled, np.ndarray, np.ndarray]:
        ((scaled, mask),) = self.source.pairs([key], spec)
        assert spec.masks is not None
        found = numbered(mask, spec.masks)
        return scaled, found.ids, self._table(key, found, spec)

    def _store(self, scenes: Scenes, key: str) -> ImageData:
        scaled, ids, table = self._labelled(key, scenes.spec)
        scenes.append(scaled, encoded(ids, scenes.spec.objects.shrink), table)
        return scaled.image

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """Each image with the outline and the heading of each of its objects."""
        from filtra_cli.plots import overlays
        from filtra_cli.plots.canvas import Tile, caption, draw_tiles
        from filtra_cli.tasks.objects import outlines

        known, tiles, side = list(source.everything()), [], overlays.SHEET_SIDE * spec.objects.shrink
        for key in self._examples(12):
            scaled, ids, table = self._labelled(key, spec)
            window = overlays.middle(scaled.shape, side)
            rgb, colours = overlays.visible(scaled.window(*window), spec), outlines.colours(table[:, 1], spec)
            drawn = outlines.outlined(rgb, ids[window], colours, table[:, 0], self.config.period)
            tiles.append(Tile(drawn, f"{caption(Path(scaled.image.name).name, 24)}: {len(table) - 1:,}"))
        title = f"{len(tiles)} of {len(known):,} images, with their counts; of larger ones, the middle {side} pixels"
        draw_tiles(
            [tiles[n : n + 4] for n in range(0, len(tiles), 4)],
            title,
            path,
            3.0,
            outlines.legend(spec),
            self._overviews(spec),
        )
