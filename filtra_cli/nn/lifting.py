"""FILTRA's construction, applied to a whole network in place of a filter."""

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import Block, FieldType, join
from filtra_cli.symmetry.groups import Element, Group
from filtra_cli.symmetry.representations import Regular


def _transform_pixels(x: Tensor, group: Group, element: Element) -> Tensor:
    """`x` flipped and rotated by an element of D4, with at most one `flip` and one `transpose`."""
    quarter_turns = group.quarter_turns(element)
    reverse_rows = quarter_turns in (2, 3)
    reverse_cols = quarter_turns in (1, 2)
    if element.mirror:
        reverse_cols = not reverse_cols
    axes = [axis for axis, reverse in ((2, reverse_rows), (3, reverse_cols)) if reverse]
    if axes:
        x = x.flip(axes)
    return x.transpose(2, 3) if quarter_turns % 2 else x


def _is_square(x: Tensor) -> bool:
    """Whether the images are known to be square. A side that an exporter has left free is no `int`."""
    height, width = x.shape[2:]
    return isinstance(height, int) and isinstance(width, int) and height == width


class Lift(nn.Module):
    """Any plain module made equivariant: component g of the result is g·module(g⁻¹·x), which is a regular field.

    Law: layer(g·x) = g·layer(x), exactly and at every size, whatever the module's strides and padding. The input
    has trivial fields, and the group lies within D4.

    Shape: (batch, in_type.channels, height, width) to (batch, order · out_channels, ...), at the size that the module
    gives. A result shaped (batch, out_channels) becomes a 1x1 map.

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
        if not all(group.keeps_grid(element) for element in group.elements):
            raise InputError(
                f"The copies of a plain network are exact only for quarter turns and flips, and {group} has "
                "other angles. Use d4, c4, d2, c2 or d1."
            )
        if not in_type.permutes or in_type.channels != in_type.fields:
            raise InputError(f"A plain network takes trivial fields, not {in_type}.")
        self.module = module
        self.one_copy = one_copy
        self.in_type = in_type
        self.out_type = FieldType((Block(Regular(group), out_channels),))

    def _run_module(self, x: Tensor) -> Tensor:
        """The module's output, checked, and shaped (batch, out_channels, y, x)."""
        y = self.module(x)
        fields = self.out_type.fields
        if not isinstance(y, Tensor) or y.dim() not in (2, 4) or y.shape[1] != fields:
            actual = tuple(y.shape) if isinstance(y, Tensor) else type(y).__name__
            raise InputError(f"The module must give (batch, {fields}) or (batch, {fields}, y, x), not {actual}.")
        return y[:, :, None, None] if y.dim() == 2 else y

    def _components(self, x: Tensor, elements: list[Element]) -> dict[Element, Tensor]:
        """g·module(g⁻¹·x) for each g in `elements`, computed as one batch."""
        group = self.in_type.group
        copies = [_transform_pixels(x, group, group.inverse(element)) for element in elements]
        outputs = self._run_module(join(copies, 0)).unflatten(0, (len(elements), x.shape[0]))
        return {element: _transform_pixels(outputs[index], group, element) for index, element in enumerate(elements)}

    def _one_random_component(self, x: Tensor) -> Tensor:
        """An unbiased estimate of the output, from one pass of the module."""
        group = self.in_type.group
        drawn = group.elements[int(torch.randint(group.order, (), device="cpu"))]
        component = self._components(x, [drawn])[drawn] * group.order
        zeros = torch.zeros_like(component)
        return join([component if element == drawn else zeros for element in group.elements])

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if self.one_copy and self.training:
            return self._one_random_component(x)
        group = self.in_type.group
        # A quarter turn swaps height and width, so those copies need a batch of their own unless the two are equal.
        sideways = []
        if not _is_square(x):
            sideways = [element for element in group.elements if group.quarter_turns(element) % 2]
        components = self._components(x, [element for element in group.elements if element not in sideways])
        if sideways:
            components |= self._components(x, sideways)
        return join([components[element] for element in group.elements])

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type} -> {self.out_type}, one_copy={self.one_copy}"
