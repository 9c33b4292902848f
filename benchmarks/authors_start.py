"""`filtra train`, starting as the authors' code does: from torch's default weights, on pixels from 0 to 1.

Usage: python benchmarks/authors_start.py train --preset mnist-d8-reg ...
"""

import runpy
from unittest.mock import patch

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.models.network import Network
from filtra_cli.nn import SteerableConv2d
from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.training import session

he_weights, build_network = SteerableConv2d.reset_parameters, session.build_network


def default_weights(layer: SteerableConv2d) -> None:
    """A base filter is drawn as `nn.Conv2d` draws its own, with the regular side as the output."""
    he_weights(layer)
    for kernel in layer.kernels:
        assert isinstance(kernel, TransformedKernel)
        bound = (kernel.weight.shape[0 if kernel.transposed else 1] * kernel.weight.shape[2]) ** -0.5
        kernel.weight.data.uniform_(-bound, bound)


def authors_network(config: Config, spec: DataSpec) -> Network:
    with patch.object(SteerableConv2d, "reset_parameters", default_weights):
        network = build_network(config, spec)
    network.preprocess.mean.zero_()
    network.preprocess.std.fill_(1)
    if network.config.task == "direction":
        network.get_parameter("head.output.kernels.0.weight").data.mul_(4)  # our head starts it at a quarter
    return network


if __name__ == "__main__":
    with patch.object(session, "build_network", authors_network):
        runpy.run_module("filtra_cli", run_name="__main__")
