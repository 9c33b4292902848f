"""Each object, with its outline, and its heading and class where those are labelled.

The output's channels are the logit of being in an object, the arrow (x, y) into that object, then any heading (x, y),
and then a logit for each class if there are several. A target has the first five, and a class number.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.config.datasets import IGNORED, ObjectRules
from filtra_cli.data.augment import Transforms, send
from filtra_cli.data.cache.loaded import SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene, Scene, Scenes
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.angles import reported
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.writing import Layout, write_raster
from filtra_cli.messages import some
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.symmetry.planar import turn
from filtra_cli.tasks.base import Metrics, Row, Score
from filtra_cli.tasks.direction import task as direction
from filtra_cli.tasks.measured_direction.labels import vectors
from filtra_cli.tasks.objects import labels as stored
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects import metrics as scores
from filtra_cli.tasks.objects import table as object_table
from filtra_cli.tasks.objects.decoding import decode, probabilities
from filtra_cli.tasks.objects.matching import match
from filtra_cli.tasks.objects.windows import MOST_MARGIN, Window, windows
from filtra_cli.tasks.outputs import Decoded, Files, PredictOptions
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tasks.tiles import Fields

_ARROW_WEIGHT = 3.0


class Found(NamedTuple):
    """A label image, and for each number from 0 its object's probability, and its angle and class or NaN."""

    ids: np.ndarray
    probabilities: np.ndarray
    table: np.ndarray


def fields_of(network: Network, scene: Scene) -> np.ndarray:
    return Fields(network, scene).read(Box(0, 0, *scene.shape))


class Objects(PixelTask):
    kind = stored.Objects
    output = "fields"
    plot_file = "objects.png"
    plain = ".tif"

    @property
    def headed(self) -> bool:
        return self.config.data.angle_column is not None

    @property
    def classes(self) -> int:
        """How many logits of classes there are."""
        return len(self.spec.classes) * (len(self.spec.classes) > 1)

    @property
    def rules(self) -> ObjectRules:
        return replace(self.spec.objects, least_probability=self.config.data.min_probability)

    def describe(self) -> str:
        angles = f", each with its {'heading' if self.config.data.period == 360 else 'axis'}" * self.headed
        return f"finding objects{angles}" + f", of the classes {some(self.spec.classes, 12)}" * bool(self.classes)

    def out_type(self, group: Group) -> FieldType:
        law = FieldType.trivial(group, 1) + FieldType.vector(group)
        law = law + FieldType.vector(group, 360 // self.config.data.period) if self.headed else law
        return law + FieldType.trivial(group, self.classes) if self.classes else law

    def stand_in(self, images: np.ndarray) -> SceneSplit:
        scenes, codes = Scenes(self.spec), stored.encoded((np.indices(images.shape[2:]) // 12).sum(0, np.int32) % 3)
        for image in images:
            scenes.append(Scaled(ImageData("", image), self.spec), codes, np.zeros((3, 2), np.float32))
        return SceneSplit(scenes, np.arange(len(images)))

    def targets(self, classes: Tensor, scenes: Sequence[LabelledScene], transforms: Transforms) -> Tensor:
        """What is unknown is -1, or a vector of no length."""
        tables, starts, steps = list[np.ndarray](), [0], stored.arrows_of(np.arange(256, 512))
        for scene, angle, mirror in zip(scenes, np.degrees(transforms.angle), transforms.mirror, strict=True):
            assert scene.table is not None
            sign, arrows = -1 if mirror else 1, np.zeros((256, 3))
            arrows[:, :2] = np.nan_to_num(vectors(sign * steps + angle, 360))
            headings = vectors(sign * scene.table[1:, 0] + angle, self.config.data.period)
            known = np.column_stack([np.nan_to_num(headings), np.nan_to_num(scene.table[1:, 1], nan=-1)])
            tables += [arrows, np.array([[0, 0, -1]]), known]
            starts.append(starts[-1] + 257 + len(known))
        # For each scene, a row for each step of an arrow, and then one for the background and for each object.
        table = send(torch.from_numpy(np.vstack(tables)).float(), classes.device)
        start, ids = send(torch.tensor(starts[:-1]), classes.device).view(-1, 1, 1), classes.long() >> 8
        inside = ids.sign().sub(classes.eq(IGNORED).long())[..., None]
        arrows_at, objects_at = table[start + (classes & 255) * ids.sign(), :2], table[start + 256 + ids]
        return torch.cat([inside, arrows_at, objects_at], -1).movedim(-1, 1).contiguous()

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        def squared_error(start: int) -> tuple[Tensor, Tensor]:
            true = targets[:, start : start + 2]
            return (outputs[:, start : start + 2] - true).square().sum(1), true.square().sum(1)

        outputs, inside = outputs.contiguous(), targets[:, 0]
        loss = F.binary_cross_entropy_with_logits(outputs[:, 0], inside.clamp(0), reduction="none") * (inside >= 0)
        loss = loss + _ARROW_WEIGHT * torch.mul(*squared_error(1))
        if self.headed:
            error, known = squared_error(3)
            loss = loss + _ARROW_WEIGHT * (error + 1e-4).sqrt() * known
        if self.classes:
            logits = outputs[:, -self.classes :]
            loss = loss + F.cross_entropy(logits, targets[:, 5].long(), ignore_index=-1, reduction="none")
        return loss.mean((1, 2))

    def found(self, fields: np.ndarray, ids: np.ndarray | None = None) -> Found:
        ids, period = decode(fields, self.rules) if ids is None else ids, self.config.data.period
        count = int(ids.max())
        means, table = measuring.means(ids, count, fields[3:]), np.full((count + 1, 2), np.nan)
        if self.headed:
            table[:, 0] = direction.angles(torch.from_numpy(means.T), period).numpy()
        if self.classes:
            table[:, 1] = means[-self.classes :].argmax(0)
        return Found(ids, probabilities(ids, count, fields[0]), table)

    def decoding_error(self, probe: Callable[[], Tensor]) -> float | None:
        """Half of the pixels are made foreground, and nothing is dropped, so that there is something to decode."""
        outputs, law = probe().cpu(), self.out_type(Group.parse("d4"))
        outputs[:, 0] -= outputs[:, 0].median()
        rules, shares = ObjectRules(self.rules.shrink), []
        upright = torch.from_numpy(decode(outputs[0].numpy(), rules))
        for element in law.group.elements:
            expected = turn(upright, law.group.degrees(element), bool(element.mirror)).numpy()
            pairs = match(expected, decode(law.transform(outputs, element)[0].contiguous().numpy(), rules))
            shares.append(1 - (pairs.iou == 1).sum() / max(1, *pairs.counts))
        return float(max(shares))

    def scored_scene(self, network: Network, scene: LabelledScene, pose: Transforms) -> tuple[float, np.ndarray]:
        assert scene.table is not None
        fields, codes = fields_of(network, scene), scene.classes()
        loss = self.losses(torch.from_numpy(fields)[None], self.targets(torch.from_numpy(codes)[None], [scene], pose))
        found, truth = self.found(fields), scene.table + np.array([math.degrees(pose.angle[0]), 0])
        pairs = match(stored.ids_of(codes), found.ids)
        return loss.item(), scores.record(pairs, truth, found.table, self.config.data.period)[None]

    def metrics(self, records: np.ndarray) -> Metrics:
        return scores.metrics(records, self.headed, bool(self.classes))

    def selection_metric(self, metrics: Metrics, train: SceneSplit) -> float:
        return -metrics["f1"]

    def draw(self, network: Network, split: SceneSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.objects.mistakes import Case, draw_mistakes

        cases = []
        for position in scores.best_to_worst(score.records, 6):
            scene = split.scenes[position]
            assert scene.table is not None
            found = self.found(fields_of(network, scene))
            ids, angles = (stored.ids_of(scene.classes()), found.ids), (scene.table[:, 0], found.table[:, 0])
            cases.append(Case(scene.window, ids, angles))
        draw_mistakes(cases, score.metrics, self.spec, self.config.data.period, path)

    def exported(self) -> dict[str, object]:
        headings, classes = ["heading_x", "heading_y"] * self.headed, self.spec.classes[: self.classes]
        channels = ["object", "arrow_x", "arrow_y", *headings, *(f"class {name}" for name in classes)]
        return {"channels": channels, "objects": asdict(self.rules), "period": self.config.data.period}

    def _listed(self, window: Window, found: Found, before: int, layout: Layout) -> list[Row]:
        count = len(found.table) - 1
        x, y = (measuring.centres(found.ids, count) + np.array([[window.box.left], [window.box.top]])).tolist()
        areas, probability_map, on_edge = (
            measuring.areas(found.ids, count).tolist(),
            found.probabilities.tolist(),
            window.on_edge,
        )
        units = object_table.in_units(layout.geometry)
        return [
            {
                **({"frame": layout.frame.number + 1} if layout.frame else {}),
                **{"id": before + n, "x": x[n], "y": y[n], "area": areas[n], "probability": probability_map[n]},
                **({"label": self.spec.classes[int(label)]} if self.classes else {}),
                **(reported(angle, self.config.data) if self.headed else {}),
                "on_edge": bool(on_edge[n]),
                **units(x[n], y[n], areas[n]),
            }
            for n, (angle, label) in enumerate(found.table[1:].tolist(), 1)
        ]

    def decode(self, network: Network, scaled: Scaled, options: PredictOptions) -> Decoded:
        result = Decoded.blank(scaled, np.int32, len(self.spec.classes) * options.probabilities)
        tables, cut = [np.full((1, 2), np.nan)], 0
        for window in windows(Fields(network, scaled, scaled.no_data_mask, result.layout.large), self.rules):
            found, before = self.found(window.fields, window.ids), len(result.objects)
            logits = torch.from_numpy(window.fields[(..., *window.own.within(window.box))])
            result.mask.paste(window.box, np.where(found.ids, found.ids + before, 0))
            result.objects += self._listed(window, found, before, result.layout)
            result.gaps |= bool(logits[0].isnan().any())
            tables.append(found.table[1:])
            cut += window.cut
            if result.probabilities:
                probability_map = logits[:1].sigmoid() * (logits[-self.classes :].softmax(0) if self.classes else 1)
                result.probabilities.paste(window.own, probability_map.numpy())
        if cut:
            scaled.image.notes.append(f"objects of over {MOST_MARGIN:,} pixels across, which come out in parts")
        if options.overlay:
            from filtra_cli.plots import overlays
            from filtra_cli.tasks.objects import outlines

            rgb, table = overlays.backdrop(scaled.window, scaled.shape, self.spec), np.concatenate(tables)
            ids, colours = (
                result.mask.window(*overlays.thinned(scaled.shape))[0],
                outlines.colours(table[:, 1], self.spec),
            )
            result.overlay = outlines.outlined(rgb, ids, colours, table[:, 0], self.config.data.period)
        return result

    def _told(self, frames: list[Decoded]) -> tuple[Row, type]:
        """The row but for its files, and the label image's type. Missing pixels hold no object, and so are 0."""
        listed, gaps = [row for frame in frames for row in frame.objects], any(frame.gaps for frame in frames)
        dtype = np.uint16 if max(len(frame.objects) for frame in frames) < 2**16 else np.uint32
        return {"count": len(listed), **({"no_data": 0} if gaps else {}), "objects": listed}, dtype

    def in_memory(self, frames: list[Decoded], mask: np.ndarray) -> Row:
        row, dtype = self._told(frames)
        return {"mask": mask.astype(dtype), **row}

    def write(self, frames: list[Decoded], files: Files) -> Row:
        path, (row, dtype), masks = files.path(files.ending), self._told(frames), [frame.mask for frame in frames]
        write_raster(path, masks, frames[0].layout, row.get("no_data"), stored=lambda x: x.astype(dtype))
        others = files.write_others(frames, lambda frame, n: frame.objects[n - 1] if n else None, whole=True)
        return {"mask": str(path), "count": row["count"], **others, **row}

    def predict(self, network: Network, inputs: Inputs, options: PredictOptions) -> Iterator[Row]:
        rows = super().predict(network, inputs, options)
        assert options.out is not None
        return object_table.recorded(rows, options.out.expanduser() / "objects.csv")
