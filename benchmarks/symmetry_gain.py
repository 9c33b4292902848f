"""Splits the paper network's speed over an ordinary one into the part of the Fourier method and that of symmetry.

Usage: OMP_NUM_THREADS=1 python benchmarks/symmetry_gain.py [--rounds N] [--batch-size N] [PRESET]

Any CNN can convolve by multiplying spectra, but its matrix at each frequency is complex, where a steerable layer's
is real. `FourierConv2d` is such an ordinary convolution, built from the spectral engine's own transforms and
products. It takes the place of `nn.Conv2d` wherever our network chose the spectral engine.

A complex product is taken as four real ones. Gauss's trick would make do with three, for more additions.
The clock is processor time, over a forward and a backward pass in float32.
"""

import argparse
import time
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.devices import hardware
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import SteerableConv2d
from filtra_cli.nn.engines import blocked, mixing
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.engines.products import fast_products
from filtra_cli.nn.engines.transforms import Plan, cached_plan
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench import workloads
from filtra_cli.tools.bench.meters import median_seconds

CPU = torch.device("cpu")


def imaginary_table(plan: Plan) -> Tensor:
    """As `Plan.table`, for the imaginary part of each frequency's matrix, which a steerable kernel lacks."""
    cos, sin = plan.table[0]
    return torch.stack([sin, -cos, cos, sin]).unflatten(0, (2, 2))


def fold(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Any filter as two folded kernels (s out, s in, t, i, o), for the real and the imaginary part."""
    halves = weight.flatten(2).unflatten(1, (2, -1)).unflatten(0, (2, -1))  # (h out, o, h in, i, t)
    hadamard = weight.new_tensor([[1, 1], [1, -1]])
    quadrants = torch.einsum("ag,bh,gohit->abtio", hadamard, hadamard, halves) / 2
    taps = (quadrants.shape[2] + 1) // 2
    even = (quadrants + quadrants.flip(2))[:, :, :taps]
    odd = (quadrants - quadrants.flip(2))[:, :, :taps]
    on_diagonal = torch.eye(2, dtype=torch.bool)[:, :, None, None, None]
    return torch.where(on_diagonal, even, odd).contiguous(), torch.where(on_diagonal, odd, even).contiguous()


def add_times_i(total: Tensor, spectrum: Tensor, sign: int) -> Tensor:
    """total += sign · i · spectrum. Their rows alternate between real and imaginary parts."""
    total[:, 0::2].sub_(spectrum[:, 1::2], alpha=sign)
    total[:, 1::2].add_(spectrum[:, 0::2], alpha=sign)
    return total


class ComplexConvolution(torch.autograd.Function):
    """On images shaped (batch, y, x, channel)."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, real: Tensor, imaginary: Tensor, plan: Plan) -> Tensor:
        with fast_products(images.numel()):
            spectrum = blocked.analyse(images.contiguous(), plan.source, plan.frequencies)
            by_real = mixing.forward(spectrum, plan.table, real)
            by_imaginary = mixing.forward(spectrum, imaginary_table(plan), imaginary)
            result = blocked.synthesise(add_times_i(by_real, by_imaginary, 1), plan.target)
        ctx.save_for_backward(spectrum, real, imaginary)
        ctx.plan = plan
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        spectrum, real, imaginary = ctx.saved_tensors
        plan = ctx.plan
        with fast_products(gradient.numel()):
            gradient = blocked.analyse(gradient.contiguous(), plan.target, plan.frequencies)
            by_real, real_gradient = mixing.backward(gradient, spectrum, plan.table, real)
            times_minus_i = torch.empty_like(gradient)
            times_minus_i[:, 0::2] = gradient[:, 1::2]
            torch.neg(gradient[:, 0::2], out=times_minus_i[:, 1::2])
            by_imaginary, imaginary_gradient = mixing.backward(
                times_minus_i, spectrum, imaginary_table(plan), imaginary
            )
            images_gradient = blocked.synthesise(by_real.add_(by_imaginary), plan.source)
        return images_gradient, real_gradient, imaginary_gradient, None


def settings_of(conv: nn.Conv2d) -> tuple[int, int, int, int]:
    """Its size, stride, padding and dilation."""
    return conv.kernel_size[0], conv.stride[0], int(conv.padding[0]), conv.dilation[0]


def fourier_convolution(
    x: Tensor, real: Tensor, imaginary: Tensor, bias: Tensor | None, settings: tuple[int, int, int, int]
) -> Tensor:
    """What `nn.Conv2d` computes, from its folded kernels."""
    geometry = Geometry(Axis(x.shape[2], *settings), Axis(x.shape[3], *settings))
    plan = cached_plan(geometry, x.dtype, x.device)
    result = ComplexConvolution.apply(x.permute(0, 2, 3, 1), real, imaginary, plan)
    if bias is not None:
        result = result.add_(bias)
    return result.permute(0, 3, 1, 2)


class FourierConv2d(nn.Module):
    """The equal of an `nn.Conv2d`. It learns the folded kernels themselves, and so pays nothing for folding."""

    def __init__(self, conv: nn.Conv2d) -> None:
        super().__init__()
        self.settings = settings_of(conv)
        self.real, self.imaginary = map(nn.Parameter, fold(conv.weight.detach()))
        self.bias = conv.bias

    def forward(self, x: Tensor) -> Tensor:
        return fourier_convolution(x, self.real, self.imaginary, self.bias, self.settings)


def use_fourier_layers(plain: Network, steerable: Network) -> None:
    for name, layer in convolutions(steerable).items():
        if isinstance(layer, SteerableConv2d) and "spectral" in layer.choices.values():
            conv = plain.get_submodule(name)
            assert isinstance(conv, nn.Conv2d)
            plain.set_submodule(name, FourierConv2d(conv))


def require_equal(fourier: Network, plain: Network, images: Tensor) -> None:
    """The timing means nothing unless both compute the same. In float64, no ReLU flips by rounding."""
    results = []
    for network in (fourier, plain):
        x = images[:1].double().requires_grad_()
        outputs = network.double().eval()(x)
        results.append((outputs, torch.autograd.grad(outputs.sum(), x)))
        network.float()
    torch.testing.assert_close(results[0], results[1], rtol=1e-4, atol=1e-8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("preset", nargs="?", default="kmnist-d8-reg")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--batch-size", type=int)
    arguments = parser.parse_args()
    keep_freed_memory()
    config = resolve(arguments.preset, None, {"train.batch_size": arguments.batch_size} if arguments.batch_size else {})
    images = workloads.batch_loader(config, CPU)().images
    networks = {
        "plain": workloads.build_variant(config, "plain"),
        "fourier": workloads.build_variant(config, "plain"),
        "filtra": workloads.build_variant(config, "filtra"),
    }
    networks["filtra"].train()(images)  # which makes each layer choose its engine
    use_fourier_layers(networks["fourier"], networks["filtra"])
    require_equal(networks["fourier"], networks["plain"], images)

    passes = {name: workloads.forward_backward(network, images, torch.float32) for name, network in networks.items()}
    seconds = median_seconds(passes, CPU, arguments.rounds, time.process_time)
    print(f"{arguments.preset}, batch {len(images)}, on {hardware(CPU)}")
    print(", ".join(f"{name} {value:.2f} s" for name, value in seconds.items()))
    print(f"{seconds['plain'] / seconds['filtra']:.2f} times as fast as the ordinary network:")
    print(f"{seconds['plain'] / seconds['fourier']:.2f} times from the Fourier method,")
    print(f"{seconds['fourier'] / seconds['filtra']:.2f} times from the symmetry.")


if __name__ == "__main__":
    main()
