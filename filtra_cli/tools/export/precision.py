"""Converting a float32 ONNX model to float16 or int8, with ONNX Runtime's tools.

The first and the last layer with weights stay in float32, with all before and after them. Fewer bits there would
lose the faint values of a 16-bit image, and round the answer itself.
"""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import final

import numpy as np
import onnx
from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_static
from onnxruntime.quantization.onnx_model import ONNXModel
from onnxruntime.transformers.float16 import convert_float_to_float16

from filtra_cli.tasks.onnx_runner import IMAGES
from filtra_cli.tools.export.onnx_format import metadata_of, update_metadata

_WITH_WEIGHTS = ("Conv", "Gemm", "MatMul")
# Besides the convolutions, what stands between two of them, so that values stay integers from one to the next.
_QUANTISED = ("Conv", "Gemm", "MatMul", "Relu", "MaxPool", "AveragePool", "Resize", "Add")


@final
class _Batches(CalibrationDataReader):
    def __init__(self, batches: Sequence[np.ndarray]) -> None:
        self._inputs = ({IMAGES: batch} for batch in batches)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._inputs, None)


@contextmanager
def _without_advice() -> Iterator[None]:
    """The tools log advice on their own options, and warn of each weight that they round."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _outer_nodes(model: onnx.ModelProto) -> list[str]:
    """The names of the nodes that stay in float32."""
    nodes = list(model.graph.node)
    with_weights = [position for position, node in enumerate(nodes) if node.op_type in _WITH_WEIGHTS]
    return [node.name for node in nodes[: with_weights[0] + 1] + nodes[with_weights[-1] :]]


def _to_float16(model: onnx.ModelProto) -> onnx.ModelProto:
    converted = convert_float_to_float16(model, keep_io_types=True, node_block_list=_outer_nodes(model))
    ONNXModel(converted).topological_sort()  # the casts were appended at the end
    return converted


def _to_int8(model: onnx.ModelProto, batches: Sequence[np.ndarray]) -> onnx.ModelProto:
    """Static quantisation, with each activation's range from its minimum and maximum on these batches.

    A scale for each output channel treats a filter's rotated copies alike.
    """
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "float32.onnx")
        target = Path(folder, "int8.onnx")
        source.write_bytes(model.SerializeToString())
        quantize_static(
            source,
            target,
            _Batches(batches),
            op_types_to_quantize=list(_QUANTISED),
            nodes_to_exclude=_outer_nodes(model),
            per_channel=True,
            activation_type=QuantType.QUInt8,
            weight_type=QuantType.QInt8,
            reduce_range=True,  # 7-bit weights: with 8, the sums saturate on x86 processors without VNNI
        )
        return onnx.load_model_from_string(target.read_bytes())


def converted(model: onnx.ModelProto, precision: str, batches: Sequence[np.ndarray]) -> onnx.ModelProto:
    """A copy in `float16` or `int8`, whose input and output are still float32. `batches` calibrate int8."""
    with _without_advice():
        result = _to_float16(model) if precision == "float16" else _to_int8(model, batches)
    update_metadata(result, metadata_of(model) | {"precision": precision})
    onnx.checker.check_model(result)
    return result
