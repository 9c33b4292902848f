"""A label image for each image, with a row for each of its objects."""

from dataclasses import asdict
from functools import partial
from typing import final

import numpy as np
from scipy import special

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError
from filtra_cli.io.angles import reported
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout, write_raster
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.objects import columns, measuring, table
from filtra_cli.tasks.objects.channels import INSIDE
from filtra_cli.tasks.objects.decoding import Detections, describe_objects
from filtra_cli.tasks.objects.settings import channels_of, rules_of
from filtra_cli.tasks.objects.windows import MAX_MARGIN, Window, windows
from filtra_cli.tasks.outputs import CLASS_NAMES_FILE, FramePrediction, PredictOptions, ResultFiles
from filtra_cli.tasks.predictors import PixelPredictor
from filtra_cli.tasks.runner import Model
from filtra_cli.tasks.tiles import outputs_on


@final
class ObjectPredictor(PixelPredictor):
    default_suffix = ".tif"  # a PNG cannot hold more than 65,535 ids
    table_name = "objects.csv"
    answer_keys = ("mask", "count", "objects")

    def __init__(self, config: Config, spec: DataSpec) -> None:
        super().__init__(config, spec)
        self.channels = channels_of(config, spec)
        self.rules = rules_of(config, spec)

    def export_metadata(self) -> dict[str, object]:
        return {"channels": self.channels.names(), "objects": asdict(self.rules), "period": self.channels.period}

    def predict_frame(self, network: Model, scaled: Scaled, options: PredictOptions) -> FramePrediction:
        prediction = FramePrediction.empty(scaled, np.int32, options, len(self.spec.classes))
        outputs = outputs_on(network, scaled, prediction.layout.large, exact=True)
        has_partial_objects = False
        for window in windows(outputs, rules_of(self.config, self.spec, scaled.scale)):
            self._add_window(prediction, window, scaled)
            has_partial_objects |= window.partial > 0
        if has_partial_objects:
            scaled.image.file_warnings.append(f"objects of over {MAX_MARGIN:,} pixels across, which come out in parts")
        if options.overlay:
            prediction.overlay = self._overlay(scaled, prediction.mask, prediction.objects)
        return prediction

    def _add_window(self, prediction: FramePrediction, window: Window, scaled: Scaled) -> None:
        """Its objects get the ids that follow those of the earlier windows."""
        detections = describe_objects(window.ids, window.fields, self.channels)
        id_offset = len(prediction.objects)
        prediction.mask.paste(window.box, np.where(window.ids, window.ids + id_offset, 0))
        bands = columns.file_values(scaled.image, window.box)
        measured = columns.measure(window.ids, bands, has_outlines=not self.rules.dot_radius)
        for index, row in enumerate(self._object_rows(window, detections, id_offset, prediction.layout), 1):
            prediction.objects.append(row | measured[index])

        rows, cols = window.core.within(window.box)
        fields = window.fields[:, rows, cols]
        prediction.has_no_data |= bool(np.isnan(fields[INSIDE]).any())
        if prediction.probabilities:
            prediction.probabilities.paste(window.core, self._probability_bands(fields))

    def _probability_bands(self, fields: np.ndarray) -> np.ndarray:
        """For each class, the probability that a pixel is in an object of that class."""
        probabilities = special.expit(fields[[INSIDE]])
        if self.channels.has_classes:
            probabilities = probabilities * special.softmax(fields[self.channels.class_logits], 0)
        return probabilities

    def _object_rows(self, window: Window, detections: Detections, id_offset: int, layout: OutputLayout) -> list[Row]:
        count = len(detections.probabilities) - 1
        corner = np.array([window.box.left, window.box.top])
        centres = (measuring.centres(detections.ids, count).T + corner).tolist()
        areas = measuring.areas(detections.ids, count).tolist()
        rows = []
        for index in range(1, count + 1):
            x, y = centres[index]
            row: Row = {"frame": layout.frame.number + 1} if layout.frame else {}
            row |= {"id": id_offset + index, "x": x, "y": y, "area": areas[index]}
            row["probability"] = float(detections.probabilities[index])
            if self.channels.has_classes:
                row["label"] = self.spec.classes[int(detections.classes[index])]
            if self.channels.has_heading:
                row |= reported(float(detections.angles[index]), self.config.data)
            row["on_edge"] = bool(window.on_edge[index])
            row |= table.physical_columns(x, y, areas[index], layout.geometry)
            rows.append(row)
        return rows

    def _overlay(self, scaled: Scaled, mask: Canvas, objects: list[Row]) -> np.ndarray:
        from filtra_cli.plots import overlays
        from filtra_cli.tasks.objects import outlines

        class_indices = {name: index for index, name in enumerate(self.spec.classes)}
        angles = np.full(len(objects) + 1, np.nan)
        classes = np.full(len(objects) + 1, np.nan)
        for row in objects:
            if self.channels.has_heading:
                angles[row["id"]] = row["angle_deg"]
            if self.channels.has_classes:
                classes[row["id"]] = class_indices[row["label"]]
        rgb = overlays.backdrop(scaled.window, scaled.shape, self.spec)
        ids = mask.window(*overlays.thinned(scaled.shape))[0]
        return outlines.outlined(rgb, ids, outlines.colours(classes, self.spec), angles, self.channels.period)

    def write(self, frames: list[FramePrediction], files: ResultFiles) -> Row:
        path = files.mask
        result = self.summary(frames)
        dtype = _id_dtype(frames)
        masks = [frame.mask for frame in frames]
        write_raster(path, masks, frames[0].layout, result.get("no_data"), stored=lambda ids: ids.astype(dtype))
        files.write_optional(frames, _polygon_properties, one_shape_per_value=True)
        if files.options.boxes:
            self._write_boxes(frames, files)
        if files.options.rois:
            from filtra_cli.io.shapes.writing import write_rois

            outlined = [(frame.mask, frame.layout, partial(_polygon_properties, frame)) for frame in frames]
            write_rois(files.optional("rois"), outlined)
        return {"mask": str(path), "count": result["count"], **files.paths(), **result}

    def _write_boxes(self, frames: list[FramePrediction], files: ResultFiles) -> None:
        from filtra_cli.io.shapes.writing import write_boxes, write_class_names

        frame = frames[0]
        if len(frames) > 1:
            raise InputError(f"{frame.layout.name} is a stack, and YOLO's boxes have no frames. Choose a --plane.")
        path = files.optional("boxes")
        write_boxes(path, frame.mask, partial(_polygon_properties, frame), self.spec.classes)
        if self.channels.has_classes:
            write_class_names(path.with_name(CLASS_NAMES_FILE), self.spec.classes)

    def in_memory(self, frames: list[FramePrediction], mask: np.ndarray) -> Row:
        return {"mask": mask.astype(_id_dtype(frames)), **self.summary(frames)}

    def summary(self, frames: list[FramePrediction]) -> Row:
        objects = [row for frame in frames for row in frame.objects]
        result: Row = {"count": len(objects)}
        if any(frame.has_no_data for frame in frames):
            result["no_data"] = 0  # missing pixels hold no object, like the background
        result["objects"] = objects
        return result


def _id_dtype(frames: list[FramePrediction]) -> type:
    """The label image's type. Each frame numbers its objects from 1."""
    last_id = max(len(frame.objects) for frame in frames)
    return np.uint16 if last_id <= np.iinfo(np.uint16).max else np.uint32


def _polygon_properties(frame: FramePrediction, object_id: int) -> Row | None:
    return frame.objects[object_id - 1] if object_id else None
