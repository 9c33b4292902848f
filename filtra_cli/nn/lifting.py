"""FILTRA's construction, applied to a whole network in place of a filter."""

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import FieldType, join
from filtra_cli.symmetry.groups import Element, Group


def _moved(x: Tensor, group: Group, element: Element) -> Tensor:
    """The pixels mirrored and turned, by one transposition and one reversal at most."""
    quarters = 4 * element.turn // group.rotations
    reversed_rows, reversed_cols = quarters in (2, 3), (quarters in (1, 2)) != bool(element.mirror)
    axes = [2] * reversed_rows + [3] * reversed_cols
    x = x.flip(axes) if axes else x
    return x.transpose(2, 3) if quarters % 2 else x


class Lift(nn.Module):
    """Any plain module made equivariant: component g of the result is g·module(g⁻¹·x), which is a regular field.

    So layer(g·f) = g·layer(f) exactly and at every size, whatever the module's strides and padding. It takes
    trivial fields and a group within D4. It gives a regular field for each of the module's `out_channels`;
    a result shaped (batch, channels) becomes a 1x1 map.

    That costs one pass of the module for each element. With `one_copy`, a training step costs one pass in all:
    it draws an element, scales that component by the group's order, and leaves the others zero. This suits a
    head that is linear in the components, such as their mean. Eval mode always runs every copy.

    >>> layer = Lift(nn.Conv2d(3, 5, 4, stride=3), FieldType.trivial("d4", 3), 5)
    >>> tuple(layer(torch.rand(2, 3, 20, 31)).shape)
    (2, 40, 6, 10)
    """

    def __init__(self, module: nn.Module, in_type: FieldType, out_channels: int, one_copy: bool = False) -> None:
        super().__init__()
        group = in_type.group
        if 4 % group.rotations:
            raise InputError(
                f"The copies of a plain network are exact only for quarter turns and flips, and {group} has "
                "other angles. Use d4, c4, d2, c2 or d1."
            )
        if not in_type.permutes or in_type.channels != in_type.fields:
            raise InputError(f"A plain network takes trivial fields, not {in_type}.")
        self.module, self.one_copy = module, one_copy
        self.in_type, self.out_type = in_type, FieldType.regular(group, out_channels)

    def _copies(self, x: Tensor, elements: list[Element]) -> dict[Element, Tensor]:
        """Those components, from one batch."""
        group, fields = self.in_type.group, self.out_type.fields
        result = self.module(join([_moved(x, group, group.inverse(element)) for element in elements], 0))
        if not isinstance(result, Tensor) or result.dim() not in (2, 4) or result.shape[1] != fields:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"The module must give (batch, {fields}) or (batch, {fields}, y, x), not {found}.")
        result = result[:, :, None, None] if result.dim() == 2 else result
        parts = result.unflatten(0, (len(elements), -1))
        return {element: _moved(parts[number], group, element) for number, element in enumerate(elements)}

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        group = self.in_type.group
        elements = list(group.elements)
        if self.one_copy and self.training:
            drawn = elements[int(torch.randint(group.order, (), device="cpu"))]
            copy = self._copies(x, [drawn])[drawn] * group.order
            blank = torch.zeros_like(copy)
            return join([copy if element == drawn else blank for element in elements])
        # A quarter turn swaps the sides of an oblong, and of a size that an exporter has left free.
        square = isinstance(x.shape[2], int) and isinstance(x.shape[3], int) and x.shape[2] == x.shape[3]
        swapping = [element for element in elements if not square and 4 * element.turn // group.rotations % 2]
        copies = self._copies(x, [element for element in elements if element not in swapping])
        copies |= self._copies(x, swapping) if swapping else {}
        return join([copies[element] for element in elements])

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type} -> {self.out_type}, one_copy={self.one_copy}"
