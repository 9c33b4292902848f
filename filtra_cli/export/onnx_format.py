"""Writing a program as an ONNX graph, and running it in ONNX Runtime."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from filtra_cli.export.program import INPUT, Program

OPSET = 17
_IR_VERSION = 8  # that of the opset; the library's default is newer than many runtimes read


def _node(op: str, args: list[Any], out: str, constants: dict[str, np.ndarray]) -> onnx.NodeProto:
    def node(kind: str, inputs: list[str], **attributes: Any) -> onnx.NodeProto:
        return helper.make_node(kind, inputs, [out], name=out, **attributes)

    match op, args:
        case (("add" | "mul" | "relu"), _):
            return node(op.capitalize(), args)
        case "conv2d", [*inputs, strides, padding]:
            return node("Conv", inputs, strides=strides, pads=padding * 2)
        case "avg_pool2d", [x, window, strides, padding]:
            return node("AveragePool", [x], kernel_shape=window, strides=strides, pads=padding * 2, count_include_pad=1)
        case "max_pool2d", [x, window, strides]:
            return node("MaxPool", [x], kernel_shape=window, strides=strides)
        case (("amax" | "mean"), [x, axes, keep]):
            return node("ReduceMax" if op == "amax" else "ReduceMean", [x], axes=axes, keepdims=int(keep))
        case "reshape", [x, shape]:
            constants[f"{out}.shape"] = np.array(shape, np.int64)
            return node("Reshape", [x, f"{out}.shape"])
        case "cat", [inputs, axis]:
            return node("Concat", inputs, axis=axis)
        case "flatten", [x, axis]:
            return node("Flatten", [x], axis=axis)
        case "linear", _:
            return node("Gemm", args, transB=1)
    raise NotImplementedError(op)


def write(program: Program, example: Tensor, metadata: dict[str, str], path: Path) -> None:
    constants = {name: tensor.numpy() for name, tensor in program.tensors.items()}
    nodes = [_node(step["op"], step["args"], step["out"], constants) for step in program.steps]
    ends = {INPUT: example, program.steps[-1]["out"]: program.run(example)}
    given, result = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *value.shape[1:]])
        for name, value in ends.items()
    )
    weights = [numpy_helper.from_array(array, name) for name, array in constants.items()]
    model = helper.make_model(
        helper.make_graph(nodes, "filtra", [given], [result], weights),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="filtra",
    )
    helper.set_model_props(model, metadata)
    onnx.checker.check_model(model)
    path.write_bytes(model.SerializeToString())


def load(path: Path) -> Callable[[Tensor], Tensor]:
    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        onnxruntime.disable_telemetry_events()  # the Windows builds do not read the variable
    session = onnxruntime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {INPUT: images.numpy()})[0])
