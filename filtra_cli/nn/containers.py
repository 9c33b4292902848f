"""Containers that check their layers' types."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.symmetry.fields import FieldType


def _declared(module: nn.Module) -> Iterator[tuple[Any, Any]]:
    if hasattr(module, "out_type") and (hasattr(module, "in_type") or hasattr(module, "in_types")):
        yield getattr(module, "in_type", None), module.out_type
    elif isinstance(module, nn.Conv2d | nn.Linear):
        yield None, None  # it may change the channels, to no known type
    else:
        for child in module.children():
            yield from _declared(child)


def end_types(module: nn.Module) -> tuple[FieldType | None, FieldType | None]:
    """The first input type and the last output type that a module or its layers declare."""
    ends = list(_declared(module))
    return (ends[0][0], ends[-1][1]) if ends else (None, None)


class FieldSequential(nn.Sequential):
    """`nn.Sequential`, refusing neighbours whose field types disagree. Layers without types pass unchecked."""

    def __init__(self, *layers: nn.Module | OrderedDict[str, nn.Module]) -> None:
        super().__init__(*layers)  # type: ignore[arg-type]
        given = None
        for name, layer in self.named_children():
            wanted, result = end_types(layer)
            if given is not None and wanted is not None and given != wanted:
                raise InputError(
                    f"Layer {name} takes {wanted} fields of {wanted.group}, "
                    f"but the layer before it gives {given} fields of {given.group}."
                )
            given = result


class Residual(nn.Module):
    """body(x) + shortcut(x), where the shortcut defaults to x itself."""

    def __init__(self, body: nn.Module, shortcut: nn.Module | None = None) -> None:
        super().__init__()
        self.body, self.shortcut = body, shortcut
        self.in_type, self.out_type = end_types(body)
        other = (self.in_type, self.in_type) if shortcut is None else end_types(shortcut)
        if None not in (self.in_type, self.out_type, *other) and other != (self.in_type, self.out_type):
            raise InputError(
                f"The body maps {self.in_type} to {self.out_type}, but the shortcut {other[0]} to {other[1]}."
            )

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + (x if self.shortcut is None else self.shortcut(x))
