"""The one place where the three rows of the paper's table differ: FILTRA, R2Conv and plain convolutions."""

from torch import nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_LAYER_CHANNELS
from filtra_cli.nn import BandlimitedReLU, FieldReLU, FieldType, GlobalPool2d, Group, GroupPool, SteerableConv2d
from filtra_cli.nn.kernels import TransformedKernel

_MAX_ANTIALIASED_BANDWIDTH = 2  # The cap on `model.bandwidth` under `model.antialias`.


def _initialise_as_torch(layer: SteerableConv2d) -> None:
    """Draw each base filter as `nn.Conv2d` draws its own, with the regular side as the output."""
    for kernel in layer.kernels:
        if isinstance(kernel, TransformedKernel):
            out_fields, in_fields, weights_per_pair = kernel.weight.shape
            fan_in = (out_fields if kernel.transposed else in_fields) * weights_per_pair
            bound = fan_in**-0.5
            nn.init.uniform_(kernel.weight, -bound, bound)


def _highest_frequency(config: ModelConfig, group: Group) -> int:
    """The highest frequency over the group that a bandlimited ReLU may keep; 0 if ordinary ReLUs are used.

    A filter adds its own frequencies to a field's, and none of the sums may alias onto those that are kept.
    """
    if not (config.antialias and config.between_angles):
        return 0
    filter_frequency = (config.kernel_size + 1) // 2
    return max(0, (group.rotations - 1 - filter_frequency) // 2)


class LayerFactory:
    """Makes field types and layers. A vanilla network has the same channels, but its `group` is C1."""

    def __init__(self, config: ModelConfig) -> None:
        self.config = config
        configured_group = Group.parse(config.group)
        self.group = Group(1) if config.conv == "vanilla" else configured_group
        self._field_size = configured_group.order
        self._highest_frequency = _highest_frequency(config, self.group)

    def features(self, channels: float, scalars: int = 0) -> FieldType:
        """Regular fields with about that many channels: the nearest whole number of them, and at least one.

        Then come `scalars` trivial fields. Each costs one channel, and not one for each group element.
        """
        regular_fields = max(1, int(channels / self._field_size + 0.5))
        total = regular_fields * self._field_size + scalars
        if total > MAX_LAYER_CHANNELS:
            raise InputError(f"A layer of {total} channels is over the limit of {MAX_LAYER_CHANNELS}.")
        if self.group.order == 1:
            return FieldType.regular(self.group, total)
        regular = FieldType.regular(self.group, regular_fields)
        return regular + FieldType.trivial(self.group, scalars) if scalars else regular

    def relu(self, source: FieldType, inplace: bool = False) -> nn.Module:
        if self._highest_frequency:
            return BandlimitedReLU(source, self._highest_frequency)
        return FieldReLU(source, inplace)

    def group_pool(self, source: FieldType) -> GroupPool:
        """The pool over the components of each field."""
        if self._highest_frequency:  # A maximum depends on where the group's angles fall.
            return GroupPool(source, "mean")
        if self.group.order == 1:  # With one component, `both` would give the same number twice.
            return GroupPool(source, "max")
        return GroupPool(source, self.config.group_pool)

    def global_pool(self, source: FieldType) -> nn.Module:
        """The pool over space. A maximum depends on where the pixels fall, so `antialias` takes the mean."""
        return GlobalPool2d(source, "mean" if self.config.antialias else self.config.global_pool)

    def conv(
        self, source: FieldType, target: FieldType, size: int, stride: int = 1, padding: int = 0, bias: bool = False
    ) -> nn.Module:
        """A convolution of the kind that `model.conv` names, with a kernel of `size` pixels a side."""
        if self.config.conv == "vanilla":
            return self._plain_conv(source, target, size, stride, padding, bias)
        return self._steerable_conv(source, target, size, stride, padding, bias)

    def _plain_conv(
        self, source: FieldType, target: FieldType, size: int, stride: int, padding: int, bias: bool
    ) -> nn.Conv2d:
        layer = nn.Conv2d(source.channels, target.channels, size, stride, padding, bias=bias)
        if self.config.start == "he":
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        channels_last = layer.weight.data.permute(0, 2, 3, 1).contiguous()
        layer.weight.data = channels_last.permute(0, 3, 1, 2)
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)
        return layer

    def _steerable_conv(
        self, source: FieldType, target: FieldType, size: int, stride: int, padding: int, bias: bool
    ) -> SteerableConv2d:
        config = self.config
        bandwidth = config.bandwidth
        if config.antialias and bandwidth:
            bandwidth = min(bandwidth, _MAX_ANTIALIASED_BANDWIDTH)
        layer = SteerableConv2d(
            source,
            target,
            size,
            stride,
            padding,
            bias=bias,
            basis="harmonic" if config.conv == "r2conv" else config.basis,
            interpolation="bandlimited" if config.antialias else config.interpolation,
            bandwidth=bandwidth,
            engine=config.engine,
        )
        if config.start == "authors" and config.conv == "filtra":  # e2cnn starts an R2Conv from He's weights.
            _initialise_as_torch(layer)
        return layer
