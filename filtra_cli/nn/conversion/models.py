"""Converting a whole e2cnn model, module by module."""

from collections import OrderedDict
from typing import Any, final

import torch
from torch import nn

from filtra_cli.errors import InputError
from filtra_cli.nn.containers import FieldSequential
from filtra_cli.nn.conversion.conv import convert_conv
from filtra_cli.nn.conversion.fields import convert_type
from filtra_cli.nn.conversion.layers import CONVERTERS
from filtra_cli.nn.plain import is_sequence, listed_children


def _e2cnn_class(module: nn.Module) -> str | None:
    """The name of e2cnn's class whose `forward` the module runs, or `None` if it runs another."""
    forward = type(module).forward
    if not forward.__module__.startswith("e2cnn."):
        return None
    return forward.__qualname__.partition(".")[0]


@final
class _Conversion:
    """One walk through a model, which goes on past a failure so as to name them all."""

    def __init__(self, engine: str, centred: bool) -> None:
        self.engine = engine
        self.centred = centred
        self.failures: list[str] = []
        self._converted: dict[nn.Module, nn.Module] = {}  # a module that is used twice keeps one set of weights

    def convert(self, module: nn.Module, path: str) -> nn.Module:
        """Our equivalent of the module at that dotted path, or a placeholder if it is among the failures."""
        if module not in self._converted:
            try:
                converted = self._convert(module, path)
            except InputError as error:
                self.failures.append(f"{path} ({type(module).__name__}): {error}")
                converted = nn.Identity()
            self._converted[module] = converted
        return self._converted[module]

    def _convert(self, module: Any, path: str) -> nn.Module:
        class_name = _e2cnn_class(module)
        if class_name == "SequentialModule" or is_sequence(module):
            children = [(name, self.convert(child, f"{path}.{name}")) for name, child in listed_children(module)]
            sequence = FieldSequential(OrderedDict(children))
            sequence.training = module.training
            return sequence
        if class_name is None:
            raise InputError("Its `forward` is not e2cnn's. Convert the modules within it, and call them yourself.")
        if class_name == "R2Conv":
            return convert_conv(module, self.engine, self.centred).train(module.training)
        if class_name not in CONVERTERS:
            raise InputError("We have no such layer.")
        layer: Any = CONVERTERS[class_name](module)
        # With these, the equivariance checker can follow torch's own layers too.
        layer.in_type = convert_type(module.in_type)
        layer.out_type = convert_type(module.out_type)
        return layer.train(module.training)


@torch.no_grad()
def from_e2cnn(module: nn.Module, engine: str = "auto") -> nn.Module:
    """A trainable copy in our layers of an e2cnn module: one layer, or a sequence of them to any depth.

    It takes and returns plain tensors, whose channels follow `e2cnn_channel_order`. An error names every module that
    cannot be converted.

    A sequence keeps e2cnn's windows, and so its outputs, at every size. An `R2Conv` by itself becomes a centred
    layer: with a stride, it stays equivariant at the sizes where e2cnn's windows are off-centre, and differs there.
    """
    conversion = _Conversion(engine, centred=_e2cnn_class(module) == "R2Conv")
    converted = conversion.convert(module, "model")
    if conversion.failures:
        raise InputError("\n".join(["These modules cannot be converted from e2cnn:", *conversion.failures]))
    first_parameter = next(module.parameters(), None)
    if first_parameter is None:
        return converted
    return converted.to(first_parameter.device, first_parameter.dtype)
