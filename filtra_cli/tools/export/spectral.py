"""Turning a plain network's steerable convolutions into the matrix products of the spectral engine."""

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


def _folded(weight: Tensor) -> Tensor:
    """What `TransformedKernel.expand_folded` gives, from the expanded filter, which may have a norm folded in."""
    first, second = weight[: len(weight) // 2].flatten(2).permute(2, 1, 0).chunk(2, 1)
    kinds = torch.stack([first + second, first - second])
    even, odd = kinds + kinds.flip(1), kinds - kinds.flip(1)
    return torch.stack([even[0], odd[1], odd[0], even[1]]).unflatten(0, (2, 2))[:, :, : (len(first) + 1) // 2]


class _Stored(nn.Module):
    """A transform whose matrices an exporter can find."""

    across: Tensor
    down: Tensor | None

    def __init__(self, transform: Transform) -> None:
        super().__init__()
        self.layout = transform[2:]
        self.register_buffer("across", transform.across)
        self.register_buffer("down", transform.down)

    def forward(self) -> Transform:
        return Transform(self.across, self.down, *self.layout)


class SpectralConv(nn.Module):
    """The equal of a convolution that commutes with the half turn, for inputs of one size."""

    def __init__(self, conv: nn.Conv2d, size: tuple[int, ...]) -> None:
        super().__init__()
        axes = zip(size, conv.kernel_size, conv.stride, map(int, conv.padding), conv.dilation, strict=True)
        self.geometry = Geometry(*(Axis(*axis) for axis in axes))
        plan = make_plan(self.geometry, conv.weight.dtype, conv.weight.device)
        self.source, self.target = _Stored(plan.source), _Stored(plan.target)
        self.matrices, self.bias = nn.Buffer(all_matrices(plan.table, _folded(conv.weight.detach()))), conv.bias

    def forward(self, x: Tensor) -> Tensor:
        x = direct.apply_matrices(x.permute(0, 2, 3, 1), self.matrices, self.geometry, self.source(), self.target())
        return (x if self.bias is None else x + self.bias).permute(0, 3, 1, 2)


@torch.no_grad()
def use_spectra(plain: nn.Module, example: Tensor) -> None:
    """Change the result of `to_plain` in place. A 1x1 convolution is a matrix product already."""
    sizes = input_sizes(plain, example, "has_spectrum")
    equals = {conv: SpectralConv(conv, size) for conv, size in sizes.items() if conv.kernel_size != (1, 1)}
    if not equals:
        raise NoSpectralForm(
            "No layer of this network has a spectral form. That takes steerable filters wider than a pixel, "
            "between regular fields of a group with a half turn. Use --engine dense."
        )
    for parent in list(plain.modules()):
        for name, child in parent.named_children():
            setattr(parent, name, equals.get(child, child))
