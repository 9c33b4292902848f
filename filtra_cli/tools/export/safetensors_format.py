"""Writing safetensors, with the traced program's ATen calls in the metadata.

Each step is `{"op", "args", "out"}`. A string among the arguments names a tensor or an earlier result, and
`{"text": ...}` stands for a string itself.
"""

import json
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor
from torch.fx import Graph, Node

from filtra_cli.errors import FiltraError
from filtra_cli.tools.export.tracing import INPUT, Traced


def _encode_argument(argument: Any, node: Node, names: dict[Node, str]) -> Any:
    """An argument of the call `node`, as JSON can hold it."""
    if isinstance(argument, list | tuple):
        return [_encode_argument(item, node, names) for item in argument]
    if isinstance(argument, Node):
        return names[argument]
    if isinstance(argument, str):
        return {"text": argument}
    if argument is None or isinstance(argument, int | float):
        return argument
    raise FiltraError(f"{node.target} takes {argument}, which safetensors cannot list. Export to onnx or pt2.")


def _decode_argument(argument: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(argument, list):
        return [_decode_argument(item, tensors) for item in argument]
    if isinstance(argument, dict):
        return argument["text"]
    if isinstance(argument, str):
        return tensors[argument]
    return argument


def _encode_step(node: Node, names: dict[Node, str]) -> dict[str, Any]:
    operation: Any = getattr(node.target, "overloadpacket", node.target)  # `add` for the overload `add.Tensor`
    step = {"op": operation.__name__, "args": _encode_argument(node.args, node, names)}
    if node.kwargs:
        step["kwargs"] = {key: _encode_argument(value, node, names) for key, value in node.kwargs.items()}
    step["out"] = names[node]
    return step


def _live_nodes(graph: Graph) -> list[Node]:
    """The nodes that the output depends on, in order (dead-code elimination). The checks of the input drop out."""
    live: set[Node] = set()
    for node in reversed(graph.nodes):
        schema = getattr(node.target, "_schema", None)
        works_in_place = schema is not None and schema.is_mutable
        if node.op == "output" or node in live or works_in_place:
            live.update([node, *node.all_input_nodes])
    return [node for node in graph.nodes if node in live]


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    program = traced.program
    signature = program.graph_signature
    state: dict[str, Any] = {**program.state_dict, **program.constants}
    state_keys = {spec.arg.name: spec.target for spec in signature.input_specs if spec.target}
    names: dict[Node, str] = {}
    steps = []
    tensors = {}
    for node in _live_nodes(program.graph):
        if node.name in signature.user_outputs:
            names[node] = traced.output
        else:
            names[node] = state_keys.get(node.name, node.name)
        if node.op == "call_function":
            steps.append(_encode_step(node, names))
        elif node.name in state_keys:
            tensors[names[node]] = state[names[node]].detach().contiguous().clone()
    path.write_bytes(save(tensors, {**metadata, "steps": json.dumps(steps)}))


def load(path: Path) -> Callable[[Tensor], Tensor]:
    """A function from a batch of images to the outputs, which makes the stored calls in order."""
    with safe_open(path, "pt") as file:
        steps = json.loads(file.metadata()["steps"])
        weight_names = file.keys()
        weights = {name: file.get_tensor(name).clone() for name in weight_names}

    def run(images: Tensor) -> Tensor:
        tensors = {**weights, INPUT: images}
        for step in steps:
            operation = operator.getitem if step["op"] == "getitem" else getattr(torch.ops.aten, step["op"])
            args = _decode_argument(step["args"], tensors)
            kwargs = {key: _decode_argument(value, tensors) for key, value in step.get("kwargs", {}).items()}
            tensors[step["out"]] = operation(*args, **kwargs)
        return tensors[steps[-1]["out"]]

    return run
