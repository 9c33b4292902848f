"""Writing ONNX through torch's exporter, and running it in ONNX Runtime."""

import logging
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnx
import onnxruntime
import torch
from onnx import helper, version_converter
from torch import Tensor

from filtra_cli.export.tracing import INPUT, Traced

OPSET = 17
_TORCHS_OPSET = 18  # the lowest that its exporter writes
_IR_VERSION = 8  # that of both; the library's default is newer than many runtimes read


def _translate(traced: Traced) -> onnx.ModelProto:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            names: dict[str, Any] = {"input_names": [INPUT], "output_names": [traced.output]}
            result = torch.onnx.export(traced.program, **names, opset_version=_TORCHS_OPSET, verbose=False)
    finally:
        logging.disable(logging.NOTSET)
    assert result is not None
    return result.model_proto


def _lowered(model: onnx.ModelProto) -> onnx.ModelProto:
    """At `OPSET`, unless the network has an operator that onnx cannot carry down to it."""
    try:
        lowered = version_converter.convert_version(model, OPSET)
    except (RuntimeError, version_converter.ConvertError):
        return model
    for node in lowered.graph.node:  # the converter leaves behind an attribute that these gained in 18
        if node.op_type.startswith("Reduce") and node.op_type != "ReduceSum":
            for attribute in [item for item in node.attribute if item.name == "noop_with_empty_axes"]:
                node.attribute.remove(attribute)
    return lowered


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    model = _lowered(_translate(traced))
    graph = model.graph
    del graph.value_info[:]
    for item in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del item.metadata_props[:]  # the exporter's notes on itself
    for end in (graph.input[0], graph.output[0]):
        for axis, name in traced.free.items():
            end.type.tensor_type.shape.dim[axis].dim_param = name
    model.ir_version, model.producer_name, model.producer_version = _IR_VERSION, "filtra", metadata["filtra"]
    helper.set_model_props(model, metadata)
    onnx.checker.check_model(model)
    path.write_bytes(model.SerializeToString())


def load(path: Path) -> Callable[[Tensor], Tensor]:
    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        onnxruntime.disable_telemetry_events()  # the Windows builds do not read the variable
    session = onnxruntime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {INPUT: images.numpy()})[0])
