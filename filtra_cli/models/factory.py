"""The one place where the three rows of the paper's table differ."""

from torch import nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_LAYER_CHANNELS
from filtra_cli.nn import BandlimitedReLU, FieldReLU, FieldType, GlobalPool2d, Group, GroupPool, SteerableConv2d
from filtra_cli.nn.kernels import TransformedKernel


def _draw_as_torch(layer: SteerableConv2d) -> None:
    """Draw each base filter as `nn.Conv2d` draws its own, with the regular side as the output."""
    for kernel in layer.kernels:
        if isinstance(kernel, TransformedKernel):
            bound = (kernel.weight.shape[0 if kernel.transposed else 1] * kernel.weight.shape[2]) ** -0.5
            nn.init.uniform_(kernel.weight, -bound, bound)


class LayerFactory:
    """Makes field types and convolutions. A vanilla network has the same channels, under the group C1."""

    def __init__(self, config: ModelConfig) -> None:
        self.config = config
        self.order = Group.parse(config.group).order
        self.group = Group(1) if config.conv == "vanilla" else Group.parse(config.group)
        # A filter adds its own frequencies to a field's, and none of the sums may fold back onto those that are kept.
        room = (self.group.rotations - 1 - (config.kernel_size + 1) // 2) // 2
        self.highest_frequency = max(0, room) if config.antialias and config.between_angles else 0

    def features(self, channels: float, scalars: int = 0) -> FieldType:
        """Regular fields with about that many channels: the nearest whole number of them, and at least one.

        Then come `scalars` trivial ones. Each costs one channel, and not one for each group element.
        """
        total = max(1, int(channels / self.order + 0.5)) * self.order + scalars
        if total > MAX_LAYER_CHANNELS:
            raise InputError(f"A layer of {total} channels is over the limit of {MAX_LAYER_CHANNELS}.")
        if not scalars or self.group.order == 1:
            return FieldType.regular(self.group, total // self.group.order)
        return FieldType.regular(self.group, (total - scalars) // self.order) + FieldType.trivial(self.group, scalars)

    def relu(self, source: FieldType, inplace: bool = False) -> nn.Module:
        if self.highest_frequency:
            return BandlimitedReLU(source, self.highest_frequency)
        return FieldReLU(source, inplace)

    def group_pool(self, source: FieldType) -> GroupPool:
        """A maximum depends on where the group's angles fall. With one component, `both` would be two of a kind."""
        mode = "mean" if self.highest_frequency else self.config.group_pool if self.group.order > 1 else "max"
        return GroupPool(source, mode)

    def global_pool(self, source: FieldType) -> nn.Module:
        """A maximum depends on where the pixels fall, so an antialiased network takes the mean."""
        return GlobalPool2d(source, "mean" if self.config.antialias else self.config.global_pool)

    def conv(
        self, source: FieldType, target: FieldType, size: int, stride: int = 1, padding: int = 0, bias: bool = False
    ) -> nn.Module:
        config = self.config
        if config.conv == "vanilla":
            plain = nn.Conv2d(source.channels, target.channels, size, stride, padding, bias=bias)
            if config.start == "he":
                nn.init.kaiming_normal_(plain.weight, nonlinearity="relu")
            plain.weight.data = plain.weight.data.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
            if plain.bias is not None:
                nn.init.zeros_(plain.bias)
            return plain
        layer = SteerableConv2d(
            source,
            target,
            size,
            stride,
            padding,
            bias=bias,
            basis="harmonic" if config.conv == "r2conv" else config.basis,
            interpolation="bandlimited" if config.antialias else config.interpolation,
            bandwidth=min(config.bandwidth, 2) if config.antialias and config.bandwidth else config.bandwidth,
            engine=config.engine,
        )
        if config.start == "authors" and config.conv == "filtra":  # e2cnn starts an R2Conv from He's weights
            _draw_as_torch(layer)
        return layer
