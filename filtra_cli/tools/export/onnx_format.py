"""Writing ONNX through torch's exporter, and running it in ONNX Runtime."""

import logging
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import onnx
import onnxruntime
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from filtra_cli.tools.export.tracing import INPUT, Traced

OPSET = 17
_TORCHS_OPSET = 18  # the lowest that its exporter writes
_IR_VERSION = 8  # that of both; the library's default is newer than many runtimes read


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
                opset_version=_TORCHS_OPSET,
                verbose=False,
            )
    finally:
        logging.disable(logging.NOTSET)
    assert result is not None
    return result.model_proto


def _lower(model: onnx.ModelProto) -> None:
    """Go down to `OPSET` if the only newer operators are reductions, whose axes were an attribute until then.

    onnx has a converter for this, but in some releases it loses the axes, or crashes.
    """
    graph, constants = model.graph, {item.name: item for item in model.graph.initializer}
    newer = [node for node in graph.node if onnx.defs.get_schema(node.op_type, _TORCHS_OPSET).since_version > OPSET]
    if not all(node.op_type.startswith("Reduce") and node.input[-1] in constants for node in newer):
        return
    for node in newer:
        kept = [item for item in node.attribute if item.name == "keepdims"]
        axes = helper.make_attribute("axes", numpy_helper.to_array(constants[node.input.pop()]).tolist())
        del node.attribute[:]
        node.attribute.extend([*kept, axes])
    for name in constants.keys() - {name for node in graph.node for name in node.input}:
        graph.initializer.remove(constants[name])
    next(item for item in model.opset_import if not item.domain).version = OPSET


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    model = _translate(traced)
    _lower(model)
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
