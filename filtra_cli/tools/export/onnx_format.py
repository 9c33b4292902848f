"""Writing ONNX through torch's exporter, and running it in ONNX Runtime."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.tasks.onnx_runner import IMAGES, MOMENTS, OnnxRunner, open_session
from filtra_cli.tools.export.tracing import Traced, no_moments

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
                input_names=[IMAGES, MOMENTS][: len(traced.program.graph_signature.user_inputs)],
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
    if len(graph.input) > 1:  # the moments become a constant, so that the file takes only images
        channels = graph.input.pop().type.tensor_type.shape.dim[2].dim_value
        graph.initializer.append(numpy_helper.from_array(no_moments(channels).numpy(), MOMENTS))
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
    session = open_session(path.read_bytes(), torch.get_num_threads())
    return lambda images: torch.from_numpy(session.run(None, {IMAGES: images.numpy()})[0])


def read(path: Path) -> onnx.ModelProto:
    """The model in one file. Weights that it keeps in other files are not followed."""
    try:
        return onnx.load_model_from_string(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:  # protobuf's, whose type depends on its backend
        raise InputError(f"{path} is not an ONNX file, or is truncated.") from error


def metadata_of(model: onnx.ModelProto) -> dict[str, str]:
    return {item.key: item.value for item in model.metadata_props}


def update_metadata(model: onnx.ModelProto, changes: dict[str, str]) -> None:
    helper.set_model_props(model, metadata_of(model) | changes)


def with_moments_as_input(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy in which the constant `moments`, if there is one, is an optional input, as tiles need."""
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph = result.graph
    input_names = [item.name for item in graph.input]
    for constant in graph.initializer:
        if constant.name == MOMENTS and MOMENTS not in input_names:
            graph.input.append(helper.make_tensor_value_info(MOMENTS, constant.data_type, constant.dims))
    return result


def runner_for(model: onnx.ModelProto, name: str) -> OnnxRunner:
    """What runs one of our models, on as many threads as torch has. `name` stands for it in errors."""
    return OnnxRunner(with_moments_as_input(model).SerializeToString(), name, torch.get_num_threads())
