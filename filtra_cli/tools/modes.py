"""Using a caller's module without changing its mode."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def restoring_modes(module: nn.Module) -> Iterator[None]:
    """On leaving, put each submodule back in the mode, training or eval, that it had on entering."""
    was_training = {layer: layer.training for layer in module.modules()}
    try:
        yield
    finally:
        for layer, training in was_training.items():
            layer.training = training
