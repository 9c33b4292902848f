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
from torch.fx import Node

from filtra_cli.errors import FiltraError
from filtra_cli.tools.export.tracing import INPUT, Traced


def _step(node: Node, names: dict[Node, str]) -> dict[str, Any]:
    def written(argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return [written(item) for item in argument]
        if isinstance(argument, Node | str):
            return names[argument] if isinstance(argument, Node) else {"text": argument}
        if argument is None or isinstance(argument, int | float):
            return argument
        raise FiltraError(f"{node.target} takes {argument}, which safetensors cannot list. Export to onnx or pt2.")

    target: Any = node.target
    op = getattr(target, "overloadpacket", target).__name__
    named = {"kwargs": {key: written(value) for key, value in node.kwargs.items()}} if node.kwargs else {}
    return {"op": op, "args": written(node.args), **named, "out": names[node]}


def write(traced: Traced, metadata: dict[str, str], path: Path) -> None:
    program, signature = traced.program, traced.program.graph_signature
    stored = {spec.arg.name: spec.target for spec in signature.input_specs if spec.target}
    names = {node: stored.get(node.name, node.name) for node in program.graph.nodes}
    names |= {node: traced.output for node in names if node.name in signature.user_outputs}
    needed = set[Node]()  # which leaves out the program's checks of its input
    for node in reversed(program.graph.nodes):
        changes_its_input = getattr(getattr(node.target, "_schema", None), "is_mutable", False)
        if node.op == "output" or node in needed or changes_its_input:
            needed.update([node, *node.all_input_nodes])
    steps = [_step(node, names) for node in program.graph.nodes if node in needed and node.op == "call_function"]
    held: dict[str, Any] = {**program.state_dict, **program.constants}
    used = [names[node] for node in names if node.name in stored and node in needed]
    tensors = {name: held[name].detach().contiguous().clone() for name in used}
    path.write_bytes(save(tensors, {**metadata, "steps": json.dumps(steps)}))


def load(path: Path) -> Callable[[Tensor], Tensor]:
    with safe_open(path, "pt") as file:
        steps, names = json.loads(file.metadata()["steps"]), file.keys()
        tensors = {name: file.get_tensor(name).clone() for name in names}

    def run(images: Tensor) -> Tensor:
        values = {**tensors, INPUT: images}

        def fill(argument: Any) -> Any:
            if isinstance(argument, list):
                return [fill(item) for item in argument]
            if isinstance(argument, dict):
                return argument["text"]
            return values[argument] if isinstance(argument, str) else argument

        for step in steps:
            op = operator.getitem if step["op"] == "getitem" else getattr(torch.ops.aten, step["op"])
            named = {key: fill(value) for key, value in step.get("kwargs", {}).items()}
            values[step["out"]] = op(*fill(step["args"]), **named)
        return values[steps[-1]["out"]]

    return run
