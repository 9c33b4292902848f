"""The steerable convolution."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Self, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.cache import FilterCache
from filtra_cli.nn.centring import Centring, centre_convolution
from filtra_cli.nn.engines import choice, spectral, winograd
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.grouping import gather_groups, scatter_groups
from filtra_cli.nn.kernels import Kernel, TransformedKernel, filter_of, kernel_between
from filtra_cli.nn.modes import dtype_name, fx_leaf, holds_data, working_dtype
from filtra_cli.nn.plain import Call
from filtra_cli.symmetry.bases import Basis
from filtra_cli.symmetry.fields import FieldType, join
from filtra_cli.symmetry.representations import Regular

T = TypeVar("T")


class SteerableConv2d(nn.Module):
    """A convolution whose filter obeys K(gx) = ρ_out(g) K(x) ρ_in(g)⁻¹, so that layer(g·f) = g·layer(f).

    The law is exact at every size for quarter turns and flips, and holds up to interpolation for other
    angles. It maps (batch, in_type.channels, height, width) to the size that `nn.Conv2d` would give, in
    channels-last memory.

    `basis` is `paper` (FILTRA's boxed equations), `complete` (every group convolution) or `harmonic`
    (R2Conv's). `interpolation` applies to the first two; `bandwidth` to the last, and to the interpolation
    `bandlimited`. `engine` is `auto`, `dense` or `spectral`; the last serves regular-to-regular layers under an
    even N, and others stay dense.

    With `groups`, the fields of each block are cut into that many runs, and a run of outputs sees only the same
    run of inputs. As many groups as fields make a depthwise layer. A grouped layer is dense.

    >>> layer = SteerableConv2d(FieldType.trivial("d8", 3), FieldType.regular("d8", 4), 5, padding=2)
    >>> tuple(layer(torch.rand(2, 3, 20, 31)).shape)
    (2, 64, 20, 31)
    """

    groups = 1
    frozen = False  # set by `freeze`, which promises that the weights stay as they are

    def __init__(
        self,
        in_type: FieldType,
        out_type: FieldType,
        kernel_size: int,
        stride: int = 1,
        padding: int = 0,
        dilation: int = 1,
        bias: bool = True,
        *,
        groups: int = 1,
        basis: str = "complete",
        interpolation: str = "bilinear",
        bandwidth: float | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__()
        if in_type.group != out_type.group:
            raise InputError(f"The input belongs to {in_type.group} but the output to {out_type.group}.")
        if not all(isinstance(n, int) for n in (stride, padding, dilation)) or min(stride, dilation, padding + 1) < 1:
            raise InputError("Stride and dilation are whole numbers from 1, and padding from 0, for both axes.")
        if engine not in choice.ENGINES:
            raise InputError(f"The engine is one of {', '.join(choice.ENGINES)}, not '{engine}'.")
        if groups < 1 or any(block.fields % groups for block in (in_type + out_type).blocks):
            raise InputError(f"{in_type} and {out_type} fields cannot both be cut into {groups} groups.")
        self.in_type, self.out_type, self.groups = in_type, out_type, groups
        self.kernel_size, self.stride, self.padding, self.dilation = kernel_size, stride, padding, dilation
        self.basis, self.engine = Basis(basis, kernel_size, interpolation, bandwidth), engine
        self.kernels = nn.ModuleList(
            kernel_between(self.basis, target, source._replace(fields=source.fields // groups))
            for target in out_type.blocks
            for source in in_type.blocks
        )
        if not any(weight.numel() for weight in self._weights()):
            raise InputError(f"No {kernel_size}x{kernel_size} kernel maps {in_type} to {out_type}; try a larger one.")
        biased = sum(block.fields for block in out_type.blocks if block.representation.permutes)
        self.bias = nn.Parameter(torch.empty(biased)) if bias and biased else None
        self.has_spectrum = (
            groups == 1
            and in_type.group.rotations % 2 == 0
            and all(
                len(side.blocks) == 1 and isinstance(side.blocks[0].representation, Regular)
                for side in (in_type, out_type)
            )
        )
        self.choices: dict[str, str] = {}  # the engine that `auto` took for each shape
        self._cache = FilterCache()
        self.reset_parameters()

    def _rows(self) -> list[list[Kernel]]:
        kernels = [kernel for kernel in self.kernels if isinstance(kernel, Kernel)]
        width = len(self.in_type.blocks)
        return [kernels[start : start + width] for start in range(0, len(kernels), width)]

    def _weights(self) -> list[Tensor]:
        return [kernel.weight for row in self._rows() for kernel in row]

    def reset_parameters(self) -> None:
        """He initialisation: a channel that a ReLU may follow gets twice its input's mean square."""
        for block, row in zip(self.out_type.blocks, self._rows(), strict=True):
            gain = sum(kernel.gain() for kernel in row) or 1.0
            for kernel in row:
                nn.init.normal_(kernel.weight, std=math.sqrt((2 if block.representation.permutes else 1) / gain))
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def expanded_weight(self) -> Tensor:
        """The plain filter, shaped (output channel, input channel of its group, kernel_size, kernel_size)."""
        weight = filter_of(cast(list[Kernel], self.kernels), len(self.in_type.blocks))
        return weight.unflatten(1, (self.kernel_size, self.kernel_size)).permute(0, 3, 1, 2)

    def expanded_bias(self) -> Tensor | None:
        """One value for each output channel: shared within a regular or trivial field, zero in any other."""
        if self.bias is None:
            return None
        if len(self.bias) == self.out_type.channels:
            return self.bias
        parts, start = [], 0
        for block in self.out_type.blocks:
            if block.representation.permutes:
                parts.append(self.bias[start : start + block.fields].repeat(block.representation.size))
                start += block.fields
            else:
                parts.append(self.bias.new_zeros(block.channels))
        return join(parts, 0)

    @torch.no_grad()
    def absorb(self, scale: Tensor, shift: Tensor) -> None:
        """Give y · scale + shift from now on, with a value of each for an output field. Irreps are only scaled."""
        sizes, blocks = [block.fields for block in self.out_type.blocks], self.out_type.blocks
        for row, factors in zip(self._rows(), scale.split(sizes), strict=True):
            for kernel in row:
                kernel.weight.mul_(factors[:, None, None])
        parts = zip(blocks, torch.stack([scale, shift]).split(sizes, 1), strict=True)
        if biased := [part for block, part in parts if block.representation.permutes]:
            scale, shift = torch.cat(biased, 1)
            self.bias = nn.Parameter(shift if self.bias is None else self.bias * scale + shift)

    def centring(self, height: int, width: int) -> Centring:
        """What this layer does to an input of that size to keep its stride symmetric."""
        window = self.dilation * (self.kernel_size - 1) + 1
        return centre_convolution(height, width, window, self.stride, self.padding)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        _, centred, run = self._plan(x)
        return run(centred)

    def prepared(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """This layer with the weights that it has now, as a function of inputs like `x`."""
        centring, _, run = self._plan(x)
        return lambda given: run(centring.apply(given))

    def _plan(self, x: Tensor) -> tuple[Centring, Tensor, Callable[[Tensor], Tensor]]:
        self.in_type.require(x)
        centring = self.centring(int(x.shape[2]), int(x.shape[3]))
        x = centring.apply(x)
        geometry = Geometry(
            Axis(int(x.shape[2]), self.kernel_size, self.stride, centring.padding[0], self.dilation),
            Axis(int(x.shape[3]), self.kernel_size, self.stride, centring.padding[1], self.dilation),
        )
        return centring, x, self._engine(self._choose(x, geometry), x, geometry)

    def plain(self, height: int, width: int) -> nn.Module:
        centring, weight, bias = self.centring(height, width), self.expanded_weight(), self.expanded_bias()
        sizes = self.kernel_size, self.stride, centring.padding, self.dilation, self.groups
        conv = nn.Conv2d(self.in_type.channels, self.out_type.channels, *sizes, bias=False, device="meta")
        conv.weight = nn.Parameter(gather_groups(weight, self.out_type, self.groups, 0).detach().contiguous())
        if bias is not None:
            conv.bias = nn.Parameter(gather_groups(bias, self.out_type, self.groups, 0).detach())
        vars(conv)["has_spectrum"] = self.has_spectrum  # for `export --engine spectral`
        layers = [*centring.plain(), conv]
        if self.groups > 1:
            layers.insert(0, Call(partial(gather_groups, field_type=self.in_type, groups=self.groups)))
            layers.append(Call(partial(scatter_groups, field_type=self.out_type, groups=self.groups)))
        return conv if len(layers) == 1 else nn.Sequential(*layers)

    def _choose(self, x: Tensor, geometry: Geometry) -> str:
        if not self.has_spectrum or torch.jit.is_tracing() or torch.compiler.is_exporting() or x.shape[0] == 0:
            return "dense"
        if self.engine != "auto":
            return self.engine
        sizes = geometry, x.shape[0], self.in_type.channels, self.out_type.channels
        if not holds_data(x):
            return choice.by_rule(*sizes, cached=False)
        mode = "backward" if torch.is_grad_enabled() else "cached" if self._may_cache(x) else "forward"
        dtype = dtype_name(working_dtype(x))
        shape = f"{x.shape[0]}x{x.shape[2]}x{x.shape[3]}" if x.device.type == "cpu" else choice.size_class(x)
        key = f"{shape} {x.device.type} {dtype} {mode}"
        if key not in self.choices:
            self.choices[key] = (
                choice.by_rule(*sizes, cached=mode == "cached")
                if x.device.type == "cpu"
                else choice.by_timing(lambda engine, y: self._engine(engine, y, geometry)(y), x, self._weights())
            )
        return self.choices[key]

    def _engine(self, engine: str, x: Tensor, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        bias = self.expanded_bias()
        if engine == "dense":
            weight = self._cached(x, "dense", self.expanded_weight)
            padding = geometry.rows.padding, geometry.cols.padding
            if self.groups > 1:
                return lambda given: self._convolve_groups(given, weight, bias, padding)
            if bias is None and self.engine == "auto" and winograd.suits(x, weight, geometry):
                return lambda given: winograd.Convolve.apply(given, weight)
            return partial(
                F.conv2d, weight=weight, bias=bias, stride=self.stride, padding=padding, dilation=self.dilation
            )
        kernel, dtype = self.kernels[0], working_dtype(x)
        assert isinstance(kernel, TransformedKernel)

        def with_matrices() -> tuple[Tensor, Tensor | None]:
            folded = kernel.expand_folded()
            return folded, spectral.frequency_matrices(folded, geometry, dtype) if self._may_cache(x) else None

        folded, matrices = self._cached(x, geometry, with_matrices)
        convolve = partial(spectral.convolve, kernel=folded, geometry=geometry, matrices=matrices)
        return convolve if bias is None else lambda given: convolve(given).add_(bias[:, None, None])

    def _convolve_groups(self, x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int]) -> Tensor:
        weight, x = gather_groups(weight, self.out_type, self.groups, 0), gather_groups(x, self.in_type, self.groups)
        bias = None if bias is None else gather_groups(bias, self.out_type, self.groups, 0)
        result = F.conv2d(x, weight, bias, self.stride, padding, self.dilation, self.groups)
        return scatter_groups(result, self.out_type, self.groups)

    def _may_cache(self, x: Tensor) -> bool:
        # On a GPU, checking the weights would stall the queue for longer than expanding them takes.
        idle = not (self.training or torch.is_grad_enabled() or torch.jit.is_tracing())
        return idle and (self.frozen or x.device.type == "cpu") and all(map(holds_data, [x, *self._weights()]))

    def _cached(self, x: Tensor, key: Hashable, build: Callable[[], T]) -> T:
        if not self._may_cache(x):
            return build()
        return self._cache.get((key, working_dtype(x)), [] if self.frozen else self._weights(), build)

    def train(self, mode: bool = True) -> Self:
        if mode:
            self._cache.clear()
        return super().train(mode)

    def extra_repr(self) -> str:
        return (
            f"{self.in_type.group}: {self.in_type} -> {self.out_type}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding}, basis={self.basis.name}"
        )
