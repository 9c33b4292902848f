"""An ONNX export as a `Runner`, in ONNX Runtime on the CPU. Imports no torch."""

import json
import math
import os
from functools import cached_property
from typing import Any, final

import numpy as np
import onnxruntime

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.values import from_tree
from filtra_cli.errors import InputError, first_line
from filtra_cli.tasks.runner import PixelLayout, Runner

IMAGES = "images"  # the graph's input
MOMENTS = "moments"  # of the whole image; an optional input of a graph that is run on tiles
_ERRORS_ONLY = 3  # ONNX Runtime's log level. It would warn of the optional input


def open_session(model: bytes, threads: int = 0) -> onnxruntime.InferenceSession:
    """With `threads` at 0, ONNX Runtime uses one for each core."""
    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        onnxruntime.disable_telemetry_events()  # the Windows builds do not read the variable
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = _ERRORS_ONLY
    options.add_session_config_entry("session.force_spinning_stop", "1")  # between runs, leave the cores to others
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def _with_tuples_for_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples_for_lists(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(map(_with_tuples_for_lists, value))
    return value


def _margins(length: int, multiple: int, odd_sizes: bool) -> tuple[int, int]:
    """The pixels to add before and after an axis, for the next multiple; or with `odd_sizes`, for that plus one."""
    remainder = length % 2 if odd_sizes else 0
    missing = max(multiple, multiple * math.ceil((length - remainder) / multiple)) + remainder - length
    return missing // 2, missing - missing // 2


@final
class OnnxRunner(Runner):
    """Runs the bytes of an ONNX export. `name` stands for it in errors.

    Attributes:
        metadata: The export's, as text by key.
        size_multiple: What the graph needs height and width to be multiples of, or `None` if its size is fixed.
    """

    def __init__(self, model: bytes, name: str, threads: int = 0) -> None:
        try:
            self._session = open_session(model, threads)
        except Exception as error:  # ONNX Runtime's errors have no base class of their own
            raise InputError(f"ONNX Runtime cannot open {name}: {first_line(error)}") from error
        self.metadata: dict[str, str] = self._session.get_modelmeta().custom_metadata_map
        if "config" not in self.metadata:
            raise InputError(
                f"{name} does not say how its images are read: an earlier release wrote it, or a tool has dropped "
                "its metadata. Export the run again."
            )
        self.config = from_tree(json.loads(self.metadata["config"]), name)
        self.spec = DataSpec.from_tree(_with_tuples_for_lists(json.loads(self.metadata["spec"])))
        self.size_multiple: int | None = json.loads(self.metadata["size_multiple"])
        self._odd_sizes: bool = json.loads(self.metadata["odd_sizes"])
        self._takes_moments = any(item.name == MOMENTS for item in self._session.get_overridable_initializers())
        self._require_usable_size(name)

    def _require_usable_size(self, name: str) -> None:
        _, height, width = json.loads(self.metadata["input_size"])
        if json.loads(self.metadata["layout"]) is not None:
            if self.size_multiple is None:
                raise InputError(
                    f"{name} takes only images of {height}x{width}, and masks are predicted at any size. "
                    "That needs an export without --size or --engine spectral, and no transformer as the encoder."
                )
        elif (height, width) != (self.spec.size, self.spec.size):
            raise InputError(
                f"{name} takes images of {height}x{width}, but the run fits them to {self.spec.size} pixels a side. "
                "Export it without --size."
            )

    @cached_property
    def layout(self) -> PixelLayout:
        return PixelLayout.from_tree(json.loads(self.metadata["layout"]))

    def infer(self, images: np.ndarray, moments: np.ndarray | None = None) -> np.ndarray:
        if self.size_multiple is None:
            return self._run(images, None)
        # The edges are repeated, as the network itself does with a size that its stride does not divide.
        height, width = images.shape[2:]
        top, bottom = _margins(height, self.size_multiple, self._odd_sizes)
        left, right = _margins(width, self.size_multiple, self._odd_sizes)
        padded = np.pad(images, [(0, 0), (0, 0), (top, bottom), (left, right)], "edge")
        return self._run(padded, moments)[..., top : top + height, left : left + width]

    def _run(self, images: np.ndarray, moments: np.ndarray | None) -> np.ndarray:
        inputs = {IMAGES: np.ascontiguousarray(images, np.float32)}
        if moments is not None and self._takes_moments:
            inputs[MOMENTS] = moments.astype(np.float32)
        return self._session.run(None, inputs)[0]
