"""Containers that check the field types of their layers."""

from collections import OrderedDict

from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.plain import listed_children
from filtra_cli.symmetry.fields import FieldType

EndTypes = tuple[FieldType | None, FieldType | None]  # the input's and the output's, or None where it is unknown


def _declared_types(module: nn.Module) -> list[EndTypes]:
    """The types of the module, or if it declares none, those of each layer within it that matters, in order."""
    declares_input = hasattr(module, "in_type") or hasattr(module, "in_types")
    if declares_input and hasattr(module, "out_type"):
        return [(getattr(module, "in_type", None), getattr(module, "out_type", None))]
    if isinstance(module, nn.Conv2d | nn.Linear):
        return [(None, None)]  # it may change the channels, to no known type
    return [types for _, child in listed_children(module) for types in _declared_types(child)]


def end_types(module: nn.Module) -> EndTypes:
    """The first input type and the last output type that a module or its layers declare."""
    declared = _declared_types(module)
    if not declared:
        return None, None
    in_type, _ = declared[0]
    _, out_type = declared[-1]
    return in_type, out_type


class FieldSequential(nn.Sequential):
    """`nn.Sequential`, refusing neighbours whose field types disagree. Layers without types pass unchecked.

    Law: layer(g·x) = g·layer(x), if that holds for each of its layers.
    """

    def __init__(self, *layers: nn.Module | OrderedDict[str, nn.Module]) -> None:
        super().__init__(*layers)  # type: ignore[arg-type]
        previous_type = None
        for name, layer in listed_children(self):
            in_type, out_type = end_types(layer)
            if previous_type is not None and in_type is not None and previous_type != in_type:
                raise InputError(
                    f"Layer {name} takes {in_type} fields of {in_type.group}, "
                    f"but the layer before it gives {previous_type} fields of {previous_type.group}."
                )
            previous_type = out_type


class Residual(nn.Module):
    """body(x) + shortcut(x), where the shortcut defaults to x itself.

    Law: layer(g·x) = g·layer(x), if that holds for both branches. They must agree in their types and output shapes.
    """

    def __init__(self, body: nn.Module, shortcut: nn.Module | None = None) -> None:
        super().__init__()
        self.body = body
        self.shortcut = shortcut
        body_types = end_types(body)
        self.in_type, self.out_type = body_types
        shortcut_types = (self.in_type, self.in_type) if shortcut is None else end_types(shortcut)
        all_known = None not in (*body_types, *shortcut_types)
        if all_known and shortcut_types != body_types:
            shortcut_in, shortcut_out = shortcut_types
            raise InputError(
                f"The body maps {self.in_type} to {self.out_type}, but the shortcut {shortcut_in} to {shortcut_out}."
            )

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        if self.shortcut is None:
            return y + x
        return y + self.shortcut(x)
