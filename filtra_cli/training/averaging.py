"""An exponential moving average (EMA) of a network."""

import copy

import torch
from torch import Tensor

from filtra_cli.models.network import Network

_WARMUP_STEPS = 9  # The decay is at most step / (step + 9), so that the random start is soon forgotten.


def _state(network: Network, floating: bool) -> list[Tensor]:
    """The weights and running statistics if `floating`, and otherwise the integer counters."""
    tensors = network.state_dict(keep_vars=True).values()
    return [tensor for tensor in tensors if tensor.is_floating_point() == floating]


class MovingAverage:
    """`model` is a copy of the network that follows its weights and running statistics."""

    def __init__(self, network: Network, decay: float) -> None:
        self.model = copy.deepcopy(network)
        self._decay = decay
        self._latest = _state(network, floating=True)
        self._averaged = _state(self.model, floating=True)
        self._latest_counters = _state(network, floating=False)
        self._counters = _state(self.model, floating=False)
        self._fraction = self._latest[0].new_ones(())  # A tensor, so that a compiled step serves every value.

    def set_step(self, step: int) -> None:
        """Set the decay of the update that follows `step` finished steps."""
        decay = min(self._decay, step / (step + _WARMUP_STEPS))
        self._fraction.fill_(1 - decay)

    @torch.no_grad()
    def update(self) -> None:
        changes = torch._foreach_sub(self._latest, self._averaged)
        torch._foreach_mul_(changes, self._fraction)
        torch._foreach_add_(self._averaged, changes)
        if self._counters:
            torch._foreach_copy_(self._counters, self._latest_counters)
