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
from filtra_cli.nn.centring import EDGE_PADDINGS, Centring, centre_convolution
from filtra_cli.nn.engines import choice, spectral
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.grouping import gather_groups, scatter_groups
from filtra_cli.nn.kernels import Kernel, assemble_filter, kernel_between
from filtra_cli.nn.modes import dtype_name, fx_leaf, is_eager_tensor, working_dtype
from filtra_cli.nn.plain import Call
from filtra_cli.symmetry.bases import Basis
from filtra_cli.symmetry.fields import FieldType, join
from filtra_cli.symmetry.representations import Regular

T = TypeVar("T")
Convolution = Callable[[Tensor], Tensor]


def _require_whole_number(name: str, value: int, minimum: int) -> None:
    if not isinstance(value, int) or value < minimum:
        raise InputError(f"The {name} is one whole number from {minimum}, for both axes, not {value!r}.")


def _is_one_regular_block(field_type: FieldType) -> bool:
    return len(field_type.blocks) == 1 and isinstance(field_type.blocks[0].representation, Regular)


class SteerableConv2d(nn.Module):
    """A convolution whose filter obeys K(gx) = ρ_out(g) K(x) ρ_in(g)⁻¹.

    Law: layer(g·x) = g·layer(x). It is exact at every size for quarter turns and flips, and holds up to
    interpolation for other angles.

    Shape: (batch, in_type.channels, height, width) to (batch, out_type.channels, ...), at the size that `nn.Conv2d`
    would give, in channels-last memory.

    - `basis` is `paper` (FILTRA's boxed equations), `complete` (every group convolution), `harmonic` (R2Conv's) or
      `orn` (one base filter for each pair of fields).
    - `interpolation` says how filters are rotated, in any basis but `harmonic`.
    - `bandwidth` limits the angular frequencies of the basis `harmonic` and of the interpolation `bandlimited`.
    - `padding_mode` is `zeros`, `reflect`, `replicate` or `circular`, as in `nn.Conv2d`.
    - `groups` divides the fields of each block, and a group of outputs sees only the same group of inputs. As many
      groups as fields make a depthwise layer.
    - `engine` is `auto`, `dense` or `spectral`. The last serves ungrouped regular-to-regular layers under an even N;
      other layers stay dense.
    - `centred=False` places strided windows as `nn.Conv2d` does, for weights that were trained that way. The law then
      holds only at sizes where the last window ends at the padded edge.

    >>> layer = SteerableConv2d(FieldType.trivial("d8", 3), FieldType.regular("d8", 4), 5, padding=2)
    >>> tuple(layer(torch.rand(2, 3, 20, 31)).shape)
    (2, 64, 20, 31)
    """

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
        padding_mode: str = "zeros",
        basis: str = "complete",
        interpolation: str = "bilinear",
        bandwidth: float | None = None,
        engine: str = "auto",
        centred: bool = True,
    ) -> None:
        super().__init__()
        if in_type.group != out_type.group:
            raise InputError(f"The input belongs to {in_type.group} but the output to {out_type.group}.")
        _require_whole_number("stride", stride, minimum=1)
        _require_whole_number("padding", padding, minimum=0)
        _require_whole_number("dilation", dilation, minimum=1)
        if padding_mode != "zeros" and padding_mode not in EDGE_PADDINGS:
            raise InputError(f"The padding mode is one of zeros, {', '.join(EDGE_PADDINGS)}, not '{padding_mode}'.")
        if engine not in choice.ENGINES:
            raise InputError(f"The engine is one of {', '.join(choice.ENGINES)}, not '{engine}'.")
        if groups < 1 or any(block.fields % groups for block in in_type.blocks + out_type.blocks):
            raise InputError(f"{in_type} and {out_type} fields cannot both be cut into {groups} groups.")

        self.in_type = in_type
        self.out_type = out_type
        self.kernel_size = kernel_size
        self.stride = stride
        self.padding = padding
        self.padding_mode = padding_mode
        self.dilation = dilation
        self.centred = centred or stride == 1
        self.groups = groups
        self.basis = Basis(basis, kernel_size, interpolation, bandwidth)

        self.kernels = nn.ModuleList(
            kernel_between(self.basis, target, source._replace(fields=source.fields // groups))
            for target in out_type.blocks
            for source in in_type.blocks
        )
        if not any(weight.numel() for weight in self._weights()):
            raise InputError(f"No {kernel_size}x{kernel_size} kernel maps {in_type} to {out_type}; try a larger one.")
        biased_fields = sum(block.fields for block in out_type.blocks if block.representation.permutes)
        self.bias = nn.Parameter(torch.empty(biased_fields)) if bias and biased_fields else None

        self.engine = engine
        has_half_turn = in_type.group.rotations % 2 == 0
        is_regular = _is_one_regular_block(in_type) and _is_one_regular_block(out_type)
        # Whether the spectral engine can run this layer.
        self.has_spectrum = groups == 1 and has_half_turn and is_regular and self.centred
        self.choices: dict[str, str] = {}  # the engine that `auto` took for each input shape
        self.frozen = False  # set by `freeze`, which promises that the weights stay as they are
        self._cache = FilterCache()
        self.reset_parameters()

    # Weights

    def _kernel_rows(self) -> list[list[Kernel]]:
        """For each output block, its kernels from every input block."""
        kernels = cast(list[Kernel], list(self.kernels))
        in_blocks = len(self.in_type.blocks)
        return [kernels[start : start + in_blocks] for start in range(0, len(kernels), in_blocks)]

    def _weights(self) -> list[Tensor]:
        return [kernel.weight for kernel in cast(list[Kernel], self.kernels)]

    def has_plain_weights(self) -> bool:
        """Whether the weights are stored as they are used, and not derived by pruning or a parametrization."""
        return all(isinstance(weight, nn.Parameter) for weight in self._weights())

    def reset_parameters(self) -> None:
        """He initialisation: a channel that a ReLU may follow gets twice its input's mean square."""
        for block, row in zip(self.out_type.blocks, self._kernel_rows(), strict=True):
            mean_square = 2 if block.representation.permutes else 1
            gain = sum(kernel.gain() for kernel in row) or 1.0  # a block that no kernel reaches has no weights
            for kernel in row:
                nn.init.normal_(kernel.weight, std=math.sqrt(mean_square / gain))
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def expanded_weight(self) -> Tensor:
        """The plain filter, shaped (output channel, input channel of its group, kernel_size, kernel_size)."""
        filters = [kernel() for kernel in self.kernels]
        weight = assemble_filter(filters, len(self.in_type.blocks))
        return weight.unflatten(1, (self.kernel_size, self.kernel_size)).permute(0, 3, 1, 2)

    def expanded_bias(self) -> Tensor | None:
        """One value for each output channel: shared within a regular or trivial field, and zero in any other."""
        if self.bias is None:
            return None
        if len(self.bias) == self.out_type.channels:
            return self.bias
        parts = []
        start = 0
        for block in self.out_type.blocks:
            if block.representation.permutes:
                parts.append(self.bias[start : start + block.fields].repeat(block.representation.size))
                start += block.fields
            else:
                parts.append(self.bias.new_zeros(block.channels))
        return join(parts, 0)

    @torch.no_grad()
    def absorb(self, scale: Tensor, shift: Tensor) -> None:
        """Change the weights so that the output y becomes y · scale + shift.

        Both have a value for each output field. Only regular and trivial fields are shifted.
        """
        biased_blocks = []
        blocks = zip(self.out_type.blocks, self.out_type.field_slices, self._kernel_rows(), strict=True)
        for block, fields, row in blocks:
            for kernel in row:
                kernel.weight.mul_(scale[fields, None, None])
            if block.representation.permutes:
                biased_blocks.append(fields)
        if not biased_blocks:
            return
        bias = torch.cat([shift[fields] for fields in biased_blocks])
        if self.bias is not None:
            bias = self.bias * torch.cat([scale[fields] for fields in biased_blocks]) + bias
        self.bias = nn.Parameter(bias.to(self._weights()[0].dtype))

    # Running

    def centring(self, height: int, width: int) -> Centring:
        """What this layer does to an input of that size to pad it, and to keep its stride symmetric."""
        window = self.dilation * (self.kernel_size - 1) + 1
        edge = 0 if self.padding_mode == "zeros" else self.padding
        zeros = self.padding - edge
        if self.centred:
            centring = centre_convolution(height + 2 * edge, width + 2 * edge, window, self.stride, zeros)
        else:
            centring = Centring(average_window=(1, 1), average_padding=(0, 0), crop=(0, 0), padding=(zeros, zeros))
        return centring._replace(edge_padding=edge, edge_mode=self.padding_mode)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        centring = self._centring_for(x)
        x = centring.apply(x)
        return self._convolution_for(x, centring.padding)(x)

    def prepared(self, x: Tensor) -> Convolution:
        """This layer with the weights that it has now, as a function of inputs like `x`."""
        centring = self._centring_for(x)
        convolve = self._convolution_for(centring.apply(x), centring.padding)
        return lambda inputs: convolve(centring.apply(inputs))

    def _centring_for(self, x: Tensor) -> Centring:
        self.in_type.require(x)
        return self.centring(int(x.shape[2]), int(x.shape[3]))

    def _convolution_for(self, x: Tensor, padding: tuple[int, int]) -> Convolution:
        """The convolution of centred inputs like `x`, with its engine chosen and its filter expanded."""
        rows = Axis(int(x.shape[2]), self.kernel_size, self.stride, padding[0], self.dilation)
        cols = Axis(int(x.shape[3]), self.kernel_size, self.stride, padding[1], self.dilation)
        geometry = Geometry(rows, cols)
        return self._convolution(self._choose_engine(x, geometry), x, geometry)

    def _choose_engine(self, x: Tensor, geometry: Geometry) -> str:
        """`dense` or `spectral`. Under `auto`, a CPU goes by a cost model, and other devices time both once."""
        if not self.has_spectrum or torch.jit.is_tracing() or torch.compiler.is_exporting() or x.shape[0] == 0:
            return "dense"
        if self.engine != "auto":
            return self.engine
        by_rule = partial(choice.by_rule, geometry, x.shape[0], self.in_type.channels, self.out_type.channels)
        if not is_eager_tensor(x):
            return by_rule(cached=False)

        def run(engine: str, inputs: Tensor) -> Tensor:
            return self._convolution(engine, inputs, geometry)(inputs)

        key = self._choice_key(x)
        if key not in self.choices:
            if x.device.type == "cpu":
                self.choices[key] = by_rule(cached=self._may_cache(x))
            else:
                self.choices[key] = choice.by_timing(run, x, list(self.kernels.parameters()))
        return self.choices[key]

    def _choice_key(self, x: Tensor) -> str:
        """The key of `choices`, such as `128x28x28 cpu float32 backward`. Checkpoints store these keys."""
        if torch.is_grad_enabled():
            mode = "backward"
        elif self._may_cache(x):
            mode = "cached"
        else:
            mode = "forward"
        batch, _, height, width = x.shape
        size = f"{batch}x{height}x{width}" if x.device.type == "cpu" else choice.size_class(x)
        return f"{size} {x.device.type} {dtype_name(working_dtype(x))} {mode}"

    def _convolution(self, engine: str, x: Tensor, geometry: Geometry) -> Convolution:
        if engine == "dense":
            return self._dense_convolution(x, geometry)
        return self._spectral_convolution(x, geometry)

    def _dense_convolution(self, x: Tensor, geometry: Geometry) -> Convolution:
        bias = self.expanded_bias()
        weight = self._cached(x, "dense", self.expanded_weight)
        padding = (geometry.rows.padding, geometry.cols.padding)
        if self.groups > 1:
            return partial(self._convolve_groups, weight=weight, bias=bias, padding=padding)
        return partial(F.conv2d, weight=weight, bias=bias, stride=self.stride, padding=padding, dilation=self.dilation)

    def _convolve_groups(self, x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int]) -> Tensor:
        """A grouped `conv2d`, with the channels put into its order and back."""
        weight = gather_groups(weight, self.out_type, self.groups, dim=0)
        x = gather_groups(x, self.in_type, self.groups)
        if bias is not None:
            bias = gather_groups(bias, self.out_type, self.groups, dim=0)
        y = F.conv2d(x, weight, bias, self.stride, padding, self.dilation, self.groups)
        return scatter_groups(y, self.out_type, self.groups)

    def _spectral_convolution(self, x: Tensor, geometry: Geometry) -> Convolution:
        bias = self.expanded_bias()

        def expand() -> tuple[Tensor, Tensor | None]:
            folded = self.kernels[0](folded=True)
            if not self._may_cache(x):
                return folded, None  # the engine builds the matrices as it needs them
            return folded, spectral.frequency_matrices(folded, geometry, working_dtype(x))

        folded, matrices = self._cached(x, geometry, expand)
        convolve = partial(spectral.convolve, kernel=folded, geometry=geometry, matrices=matrices)
        if bias is None:
            return convolve
        return lambda inputs: convolve(inputs).add_(bias[:, None, None])

    def _may_cache(self, x: Tensor) -> bool:
        """Whether the expanded filter may be kept for the next call."""
        if self.training or torch.is_grad_enabled() or torch.jit.is_tracing():
            return False
        if x.device.type != "cpu" and not self.frozen:
            return False  # checking the weights for changes would stall a GPU for longer than expanding them takes
        return self.has_plain_weights() and all(is_eager_tensor(tensor) for tensor in [x, *self._weights()])

    def _cached(self, x: Tensor, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, or in inference its earlier result, if the weights have not changed since."""
        if not self._may_cache(x):
            return build()
        watched_weights = [] if self.frozen else self._weights()
        return self._cache.get((key, working_dtype(x)), watched_weights, build)

    def train(self, mode: bool = True) -> Self:
        if mode:
            self._cache.clear()
        return super().train(mode)

    def plain(self, height: int, width: int) -> nn.Module:
        """An `nn.Conv2d` with the expanded filter, between whatever centring and grouping need."""
        centring = self.centring(height, width)
        conv = nn.Conv2d(
            self.in_type.channels,
            self.out_type.channels,
            self.kernel_size,
            self.stride,
            centring.padding,
            self.dilation,
            self.groups,
            bias=False,
            device="meta",
        )
        weight = gather_groups(self.expanded_weight(), self.out_type, self.groups, dim=0)
        conv.weight = nn.Parameter(weight.detach().contiguous())
        bias = self.expanded_bias()
        if bias is not None:
            conv.bias = nn.Parameter(gather_groups(bias, self.out_type, self.groups, dim=0).detach())
        vars(conv)["has_spectrum"] = self.has_spectrum  # for `export --engine spectral`
        layers = [*centring.plain(), conv]
        if self.groups > 1:
            gather = Call(partial(gather_groups, field_type=self.in_type, groups=self.groups))
            scatter = Call(partial(scatter_groups, field_type=self.out_type, groups=self.groups))
            layers = [gather, *layers, scatter]
        return conv if len(layers) == 1 else nn.Sequential(*layers)

    def extra_repr(self) -> str:
        padding_mode = "" if self.padding_mode == "zeros" else f", padding_mode={self.padding_mode}"
        return (
            f"{self.in_type.group}: {self.in_type} -> {self.out_type}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding}{padding_mode}, basis={self.basis.name}"
        )
