"""Turning a plain network's steerable convolutions into the matrix products of the spectral engine."""

from typing import final

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.engines import direct
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.engines.mixing import all_matrices
from filtra_cli.nn.engines.transforms import Transform, make_plan
from filtra_cli.nn.plain import input_sizes


class NoSpectralForm(InputError):
    """A spectral export was asked of a network that has no layer for it."""


def _fold_by_half_turn(weight: Tensor) -> Tensor:
    """An expanded filter (out, in, k, k) as the spectral engine takes it: (2, 2, half of the taps, in / 2, out / 2).

    The half turn swaps the two halves of the channels. The first two axes are for the output and the input, and are
    0 for the sum of those halves and 1 for their difference. From a sum to a sum, or a difference to a difference,
    the filter is even; otherwise it is odd. So half of the taps are enough.

    This equals the kernel's own `expand_folded`, but starts from a filter that may have a batch norm folded in.
    """
    first_outputs = weight[: len(weight) // 2]
    by_tap = first_outputs.flatten(2).permute(2, 1, 0)  # (tap, in, out / 2)
    first_inputs, second_inputs = by_tap.chunk(2, 1)
    sum_and_difference = torch.stack([first_inputs + second_inputs, first_inputs - second_inputs])
    even = sum_and_difference + sum_and_difference.flip(1)
    odd = sum_and_difference - sum_and_difference.flip(1)
    folded = torch.stack([even[0], odd[1], odd[0], even[1]]).unflatten(0, (2, 2))
    half_of_taps = (len(by_tap) + 1) // 2
    return folded[:, :, :half_of_taps]


@final
class _BufferedTransform(nn.Module):
    """A `Transform` with its matrices as buffers, where `torch.export` finds them."""

    across: Tensor
    down: Tensor | None

    def __init__(self, transform: Transform) -> None:
        super().__init__()
        self.layout = transform[2:]
        self.register_buffer("across", transform.across)
        self.register_buffer("down", transform.down)

    def forward(self) -> Transform:
        return Transform(self.across, self.down, *self.layout)


@final
class SpectralConv(nn.Module):
    """A convolution that commutes with the half turn, as matrix products, for inputs of one height and width."""

    def __init__(self, conv: nn.Conv2d, size: tuple[int, ...]) -> None:
        super().__init__()
        axes = zip(size, conv.kernel_size, conv.stride, map(int, conv.padding), conv.dilation, strict=True)
        self.geometry = Geometry(*(Axis(*axis) for axis in axes))
        plan = make_plan(self.geometry, conv.weight.dtype, conv.weight.device)
        self.source = _BufferedTransform(plan.source)
        self.target = _BufferedTransform(plan.target)
        self.matrices = nn.Buffer(all_matrices(plan.table, _fold_by_half_turn(conv.weight.detach())))
        self.bias = conv.bias

    def forward(self, x: Tensor) -> Tensor:
        channels_last = x.permute(0, 2, 3, 1)
        output = direct.apply_matrices(channels_last, self.matrices, self.geometry, self.source(), self.target())
        if self.bias is not None:
            output = output + self.bias
        return output.permute(0, 3, 1, 2)


@torch.no_grad()
def convert_to_spectral(plain: nn.Module, example: Tensor) -> None:
    """Replace convolutions in the result of `to_plain`, in place. One of 1x1 is a matrix product already, and stays."""
    sizes = input_sizes(plain, example, "has_spectrum")
    replacements = {conv: SpectralConv(conv, size) for conv, size in sizes.items() if conv.kernel_size != (1, 1)}
    if not replacements:
        raise NoSpectralForm(
            "No layer of this network has a spectral form. That takes steerable filters wider than a pixel, "
            "between regular fields of a group with a half turn. Use --engine dense."
        )
    for parent in list(plain.modules()):
        for name, child in parent.named_children():
            setattr(parent, name, replacements.get(child, child))
