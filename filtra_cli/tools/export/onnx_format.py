"""Writing ONNX through torch's exporter, and running it in ONNX Runtime."""

import logging
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import onnx
import onnxruntime
import torch
from onnx import helper
from torch import Tensor

from filtra_cli.tools.export.tracing import INPUT, Traced

OPSET = 18  # the lowest that torch's exporter writes
_IR_VERSION = 8  # that of opset 18; the library's default is newer than many runtimes read


def _translate(traced: Traced) -> onnx.ModelProto:
    """Run torch's exporter, without its progress messages and warnings."""
    traced.program.example_inputs = None  # from these, torch 2.9 builds guards that its exporter then trips over
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = torch.onnx.export(
                traced.program,
                input_names=[INPUT],
                output_names=[traced.output],
                opset_version=OPSET,
                verbose=False,
            )
    finally:
        logging.disable(logging.NOTSET)
    assert result is not None
    return result.model_proto


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    model = _translate(traced)
    graph = model.graph
    del graph.value_info[:]
    for item in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del item.metadata_props[:]  # the exporter's notes on itself
    for tensor in (graph.input[0], graph.output[0]):
        for axis, name in traced.free_axes.items():
            tensor.type.tensor_type.shape.dim[axis].dim_param = name
    model.ir_version = _IR_VERSION
    model.producer_name = "filtra"
    model.producer_version = metadata["filtra"]
    helper.set_model_props(model, metadata)
    onnx.checker.check_model(model)
    path.write_bytes(model.SerializeToString())


def load(path: Path) -> Callable[[Tensor], Tensor]:
    """A function from a batch of images to the outputs, on the CPU."""
    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        onnxruntime.disable_telemetry_events()  # the Windows builds do not read the variable
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # between runs, leave the cores to torch
    session = onnxruntime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {INPUT: images.numpy()})[0])
