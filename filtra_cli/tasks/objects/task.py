"""Each object, with its outline, and its heading and class where those are labelled.

`channels.py` describes the network's output, and `targets.py` its targets.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import Dataset, SceneSplit
from filtra_cli.data.cache.scenes import LabelledScene, Scenes, TrainingScene
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.images import ImageData
from filtra_cli.messages import first_few
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.nn.freezing import freeze
from filtra_cli.symmetry.planar import rotate
from filtra_cli.tasks.base import ChanceLevel, SampleAnswers, Score
from filtra_cli.tasks.info import Comparison, Metrics
from filtra_cli.tasks.labels import MAX_CLASSES_NAMED
from filtra_cli.tasks.objects import pixel_codes
from filtra_cli.tasks.objects.channels import ARROW, HEADING, INSIDE, Channels
from filtra_cli.tasks.objects.decoding import Detections, decode, describe_objects
from filtra_cli.tasks.objects.empty_fields import empty_field
from filtra_cli.tasks.objects.labels import ObjectLabels
from filtra_cli.tasks.objects.matching import match, match_codes
from filtra_cli.tasks.objects.metrics import MISTAKES, f1_by_image, image_record, object_metrics
from filtra_cli.tasks.objects.predicting import ObjectPredictor
from filtra_cli.tasks.objects.settings import channels_of, rules_of
from filtra_cli.tasks.objects.targets import CLASS_INDEX, UNKNOWN_CLASS, WEIGHT, object_targets
from filtra_cli.tasks.objects.undrawn import require_most_drawn
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.tasks.shared.angle_chance import angle_chance_level
from filtra_cli.tasks.shared.ranking import best_to_worst
from filtra_cli.tasks.tiles import fields_of

if TYPE_CHECKING:
    from filtra_cli.plots.canvas import Tile

_VECTOR_WEIGHT = 3.0  # of the arrows' and the headings' losses, against 1 for each cross-entropy
_EPSILON = 1e-4  # keeps the gradient of a distance finite at zero
_STAND_IN_SIDE = 12  # pixels, of each square of a dummy label image
# What `require_complete_labels` looks at in each split. It takes a few seconds.
_REVIEWED_SCENES = 32
_REVIEWED_PIXELS = 500_000


def _squared_error(outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Of vectors shaped (batch, 2, y, x); and a weight that is 1 where there is a target, and 0 elsewhere."""
    return (outputs - targets).square().sum(1), targets.square().sum(1)


def _fields_and_labels(network: Network, split: SceneSplit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The network's output and the true label image, for a sample of the scenes that have objects."""
    pixels = 0
    for position in range(0, len(split), 1 + len(split) // _REVIEWED_SCENES):
        scene = split.scenes[position]
        if len(scene.spots):
            yield fields_of(network, scene), pixel_codes.ids_of(scene.classes())
            pixels += math.prod(scene.shape)
        if pixels >= _REVIEWED_PIXELS:
            return


@final
class Objects(PixelTask):
    labels_type = ObjectLabels
    predictor_type = ObjectPredictor
    output = "fields"
    plot_file = "objects.png"

    @property
    def channels(self) -> Channels:
        return channels_of(self.config, self.spec)

    def describe(self) -> str:
        text = "finding objects"
        if self.channels.has_heading:
            text += ", each with its heading" if self.channels.period == 360 else ", each with its axis"
        if self.channels.has_classes:
            text += f", of the classes {first_few(self.spec.classes, MAX_CLASSES_NAMED)}"
        return text

    def out_type(self, group: Group) -> FieldType:
        field_type = FieldType.trivial(group, 1) + FieldType.vector(group)
        if self.channels.has_heading:
            field_type += FieldType.vector(group, frequency=360 // self.channels.period)
        if self.channels.has_classes:
            field_type += FieldType.trivial(group, len(self.spec.classes))
        return field_type

    # Training

    def dummy_split(self, images: np.ndarray) -> SceneSplit:
        squares = np.indices(images.shape[2:]) // _STAND_IN_SIDE
        codes = pixel_codes.encode(squares.sum(0, np.int32) % 3)  # the background, and two objects
        scenes = Scenes(self.spec)
        for image in images:
            scenes.append(Scaled(ImageData("", image), self.spec), codes, np.zeros((3, 2), np.float32))
        return SceneSplit(scenes, np.arange(len(images)))

    def emptied(self, scene: TrainingScene, generator: np.random.RandomState) -> TrainingScene:
        return empty_field(scene, self.spec.size, self.spec.objects.shrink, generator) or scene

    def require_complete_labels(self, network: Network, data: Dataset) -> None:
        if self.config.data.partial:
            return
        frozen = freeze(network)  # the network may be in training mode, in which a pass changes its statistics
        for split in (data.val, data.train):  # a long run may have learned by heart which training objects are drawn
            assert isinstance(split, SceneSplit)
            require_most_drawn(_fields_and_labels(frozen, split), rules_of(self.config, self.spec))

    def targets(self, pixel_labels: Tensor, scenes: Sequence[LabelledScene], transforms: Transforms) -> Tensor:
        return object_targets(pixel_labels, scenes, transforms, self.channels.period)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Cross-entropies for being in an object and for the class, and distances for the arrow and the heading."""
        outputs = outputs.contiguous()
        loss = F.binary_cross_entropy_with_logits(outputs[:, INSIDE], targets[:, INSIDE], reduction="none")
        loss = loss * targets[:, WEIGHT]

        arrow_error, has_arrow = _squared_error(outputs[:, ARROW], targets[:, ARROW])
        loss = loss + _VECTOR_WEIGHT * (arrow_error * has_arrow)
        if self.channels.has_heading:
            heading_error, has_heading = _squared_error(outputs[:, HEADING], targets[:, HEADING])
            loss = loss + _VECTOR_WEIGHT * (heading_error + _EPSILON).sqrt() * has_heading
        if self.channels.has_classes:
            logits = outputs[:, self.channels.class_logits]
            classes = targets[:, CLASS_INDEX].long()
            loss = loss + F.cross_entropy(logits, classes, ignore_index=UNKNOWN_CLASS, reduction="none")
        return loss.mean((1, 2))

    # Evaluation

    def detect(self, fields: np.ndarray, scale: float = 1.0) -> Detections:
        """The objects in the network's output on a whole image, shaped (channel, y, x)."""
        ids = decode(fields, rules_of(self.config, self.spec, scale))
        return describe_objects(ids, fields, self.channels)

    def _detect_in(self, network: Network, scene: LabelledScene) -> Detections:
        return self.detect(fields_of(network, scene, scene.scale), scene.scale)

    def evaluate_scene(self, network: Network, scene: LabelledScene, transform: Transforms) -> tuple[float, np.ndarray]:
        assert scene.table is not None
        fields = fields_of(network, scene, scene.scale)
        codes = scene.classes()
        targets = self.targets(torch.from_numpy(codes)[None], [scene], transform)
        loss = self.losses(torch.from_numpy(fields)[None], targets).item()

        detections = self.detect(fields, scene.scale)
        matches = match_codes(codes, detections.ids, rules_of(self.config, self.spec, scene.scale))
        true_table = scene.table.astype(np.float64)
        true_table[:, pixel_codes.ANGLE_COLUMN] += math.degrees(transform.angle[0])
        predicted_table = np.column_stack([detections.angles, detections.classes])
        partly_drawn = bool((codes == pixel_codes.UNLABELLED).any())
        return loss, image_record(matches, true_table, predicted_table, self.channels.period, partly_drawn)[None]

    def metrics(self, records: np.ndarray) -> Metrics:
        return object_metrics(records, self.channels)

    def chance_level(self) -> ChanceLevel | None:
        return angle_chance_level(self.config.data) if self.channels.has_heading else None

    def selection_metric(self, metrics: Metrics, train: SceneSplit) -> float:
        return -metrics["f1"]

    def compare(self, record: np.ndarray) -> Comparison:
        metrics = self.metrics(record[None])
        details = {key: metrics[key] for key in ("f1", *MISTAKES)}
        is_mistake = any(metrics[key] for key in MISTAKES)
        return Comparison(metrics["true_objects"], metrics["predicted_objects"], details, is_mistake=is_mistake)

    def sample_answers(self, outputs: Tensor) -> SampleAnswers:
        """Each pixel's probability of lying in an object, in grey."""
        probabilities = outputs[:, INSIDE, :, :, None].sigmoid()
        return SampleAnswers(images=list(probabilities.expand(-1, -1, -1, 3).numpy()))

    def mistake_tiles(self, network: Network, scene: LabelledScene) -> tuple[list["Tile"], Mapping[str, Any]]:
        from filtra_cli.tasks.objects import plots

        detections = self._detect_in(network, scene)
        return plots.mistake_tiles(scene, detections, self.spec, self.channels.period), plots.COLOURS

    def draw(self, network: Network, split: SceneSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.objects.plots import MISTAKE_IMAGES, draw_mistakes

        positions = best_to_worst(-f1_by_image(score.records), MISTAKE_IMAGES)
        scenes = [split.scenes[position] for position in positions]
        examples = ((scene, self._detect_in(network, scene)) for scene in scenes)
        draw_mistakes(examples, score.metrics, self.spec, self.channels.period, path)

    def decoding_error(self, probe: Callable[[], Tensor]) -> float | None:
        """The largest fraction of objects that change in any pixel, over the quarter turns and flips."""
        # So that there is something to decode, half of the pixels are made foreground, and no object is dropped.
        outputs = probe().cpu()
        outputs[:, INSIDE] -= outputs[:, INSIDE].median()
        rules = ObjectRules(self.spec.objects.shrink)
        upright = torch.from_numpy(decode(outputs[0].numpy(), rules))

        group = Group.parse("d4")
        field_type = self.out_type(group)
        errors = []
        for element in group.elements:
            expected = rotate(upright, group.degrees(element), bool(element.mirror)).numpy()
            fields = field_type.transform(outputs, element)[0].contiguous().numpy()
            matches = match(expected, decode(fields, rules))
            unchanged = (matches.iou == 1).sum()
            errors.append(1 - unchanged / max(1, *matches.counts))
        return float(max(errors))
