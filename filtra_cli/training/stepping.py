"""One optimiser step, and all the state that steps change."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from filtra_cli.machine.devices import autocast_dtype
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import FieldBatchNorm2d, SteerableConv2d
from filtra_cli.nn.modes import dtype_name, true_float32
from filtra_cli.nn.moments import sum_over_ranks
from filtra_cli.tasks.base import Batch
from filtra_cli.tasks.build import task_of
from filtra_cli.training.optimizers import make_optimizer, update_average


class Stepper:
    """`network` is trained; `product`, its moving average if there is one, is scored and kept."""

    def __init__(self, network: Network, device: torch.device, ranks: Ranks) -> None:
        self.config, self.task, self.device, self.ranks = network.config, task_of(network), device, ranks
        if ranks.size > 1:  # another processor may have drawn other weights from the same seed
            network.load_state_dict(ranks.share(network.state_dict()))
        self.network = network.to(device)
        self.product = copy.deepcopy(network) if self.config.train.average else network
        self.dtype = autocast_dtype(self.config.train.precision, device)
        self.optimizer = make_optimizer(network, self.config.train)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)
        for trained, kept in zip(
            self._steerable(network).values(), self._steerable(self.product).values(), strict=True
        ):
            kept.choices = trained.choices
        if ranks.size > 1:
            for layer in network.modules():
                if isinstance(layer, FieldBatchNorm2d):
                    layer.synchronise = True

    @property
    def precision(self) -> str:
        return dtype_name(self.dtype or torch.float32)

    @staticmethod
    def _steerable(network: Network) -> dict[str, SteerableConv2d]:
        return {name: layer for name, layer in convolutions(network).items() if isinstance(layer, SteerableConv2d)}

    @true_float32()
    def step(self, batch: Batch, global_size: int, number: int, rate: float) -> Tensor:
        """Learn from this rank's share of a batch, and return its part of the batch's mean loss."""
        seed = int(np.random.SeedSequence([self.config.train.seed, number, self.ranks.rank]).generate_state(1)[0])
        (torch.default_generator.manual_seed if self.device.type == "cpu" else torch.manual_seed)(seed)
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        if not self.network.training:
            self.network.train()
        with torch.autocast(self.device.type, self.dtype, enabled=self.dtype is not None):
            outputs = self.network(batch.images, batch.moments)
        over_ranks = sum_over_ranks if self.ranks.size > 1 else Tensor.clone
        loss = self.task.training_losses(outputs.float(), batch.targets, over_ranks).sum() / global_size
        self.optimizer.zero_grad()
        self.scaler.scale(loss).backward()
        self.ranks.add_up([weight.grad for weight in self.network.parameters() if weight.grad is not None])
        self._pool_statistics()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        if self.product is not self.network:
            update_average(self.product, self.network, self.config.train.average, number)
        return loss.detach()

    def _pool_statistics(self) -> None:
        """A pretrained network's plain norms see one rank's images each. All ranks must score the same network."""
        if self.ranks.size > 1 and self.config.model.pretrained:
            running = [tensor for name, tensor in self.network.named_buffers() if ".running_" in name]
            if running:
                self.ranks.add_up([tensor.div_(self.ranks.size) for tensor in running])

    def is_finite(self) -> bool:
        return all(bool(tensor.isfinite().all()) for tensor in self.network.state_dict().values())

    def engine_choices(self) -> dict[str, dict[str, str]]:
        return {name: dict(layer.choices) for name, layer in self._steerable(self.network).items() if layer.choices}

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs besides the product's weights."""
        return {
            "unaveraged": None if self.product is self.network else self.network.state_dict(),
            "optimizer": self.optimizer.state_dict()["state"],
            "scaler": self.scaler.state_dict(),
            "engines": self.engine_choices(),
        }

    def restore(self, weights: dict[str, Tensor], state: dict[str, Any]) -> None:
        """The optimiser's settings come from the config, so a resumed run may change them."""
        self.product.load_state_dict(weights)
        self.network.load_state_dict(state["unaveraged"] or weights)
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state["optimizer"]})
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        for name, layer in self._steerable(self.network).items():
            layer.choices.update(state["engines"].get(name, {}))
