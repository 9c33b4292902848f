"""One ONNX model for images of even and odd sides.

Along an odd side, a U-Net's first pool has a wider window, which keeps it centred. A traced graph has one window,
so there is a graph for each parity of the height and of the width, and `If` nodes choose among them.
"""

from collections.abc import Mapping

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from filtra_cli.tasks.onnx_runner import IMAGES, MOMENTS
from filtra_cli.tools.export.onnx_format import update_metadata

Parity = tuple[int, int]  # 1 for an odd height, and 1 for an odd width

EVEN: Parity = (0, 0)
PARITIES: tuple[Parity, ...] = (EVEN, (0, 1), (1, 0), (1, 1))
_Constants = dict[tuple[str, tuple[int, ...], bytes], TensorProto]  # by their dtype, shape and values


def _graph(nodes: list[onnx.NodeProto], output: str) -> onnx.GraphProto:
    return helper.make_graph(nodes, output, [], [helper.make_tensor_value_info(output, TensorProto.FLOAT, None)])


def _branch(graph: onnx.GraphProto, prefix: str, constants: _Constants) -> onnx.GraphProto:
    """The graph under names of its own. Its weights move to `constants`, where equal ones are stored once."""
    new_names = {"": "", IMAGES: IMAGES, MOMENTS: MOMENTS}  # the empty name is an optional input that is left out
    for initializer in graph.initializer:
        if initializer.name != MOMENTS:
            values = numpy_helper.to_array(initializer)
            key = (values.dtype.name, values.shape, values.tobytes())
            constant = constants.setdefault(key, numpy_helper.from_array(values, prefix + initializer.name))
            new_names[initializer.name] = constant.name

    nodes = []
    for original in graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        node.name = prefix + node.name
        node.input[:] = [new_names.get(name, prefix + name) for name in node.input]
        node.output[:] = [new_names.get(name, prefix + name) for name in node.output]
        nodes.append(node)
    return _graph(nodes, prefix + graph.output[0].name)


def _is_odd(axis: int, name: str) -> list[onnx.NodeProto]:
    """The nodes that compute `name`: whether the images have an odd length along this axis."""
    return [
        helper.make_node("Shape", [IMAGES], [f"{name}.length"], start=axis, end=axis + 1),
        helper.make_node("Mod", [f"{name}.length", "two"], [f"{name}.remainder"]),
        helper.make_node("Cast", [f"{name}.remainder"], [name], to=TensorProto.BOOL),
    ]


def merged(models: Mapping[Parity, onnx.ModelProto]) -> onnx.ModelProto:
    """The model that runs whichever of these suits its input. With only the `EVEN` one, it is that one."""
    if len(models) == 1:
        return models[EVEN]
    constants: _Constants = {}
    branches = {parity: _branch(models[parity].graph, f"{parity[0]}{parity[1]}/", constants) for parity in PARITIES}

    def by_width(height_parity: int) -> onnx.GraphProto:
        output = f"{height_parity}/output"
        even = branches[height_parity, 0]
        odd = branches[height_parity, 1]
        return _graph([helper.make_node("If", ["odd_width"], [output], then_branch=odd, else_branch=even)], output)

    model = onnx.ModelProto()
    model.CopyFrom(models[EVEN])
    graph = model.graph
    output = graph.output[0].name
    by_height = helper.make_node("If", ["odd_height"], [output], then_branch=by_width(1), else_branch=by_width(0))
    moments = [initializer for initializer in models[EVEN].graph.initializer if initializer.name == MOMENTS]
    for field in ("node", "initializer", "value_info"):
        graph.ClearField(field)
    graph.node.extend([*_is_odd(2, "odd_height"), *_is_odd(3, "odd_width"), by_height])
    graph.initializer.extend([*moments, numpy_helper.from_array(np.array([2], np.int64), "two"), *constants.values()])
    update_metadata(model, {"odd_sizes": "true"})
    onnx.checker.check_model(model)
    return model
