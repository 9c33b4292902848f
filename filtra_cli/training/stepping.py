"""One optimiser step, and all the state that steps change."""

from collections.abc import Callable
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
from filtra_cli.training.averaging import MovingAverage
from filtra_cli.training.optimizers import make_optimizer, set_learning_rate


def _steerable_layers(network: Network) -> dict[str, SteerableConv2d]:
    return {name: layer for name, layer in convolutions(network).items() if isinstance(layer, SteerableConv2d)}


def _synchronise_norms(network: Network) -> None:
    """Have the field norms take their statistics over all ranks."""
    for layer in network.modules():
        if isinstance(layer, FieldBatchNorm2d):
            layer.synchronise = True


class Stepper:
    """Trains `network`. `ema_model` is the one to score and save: its moving average, or else the network itself.

    Under `train.compile`, the loss with its backward pass is one compiled function, and the update another.
    Between them, the ranks exchange their gradients.
    """

    def __init__(self, network: Network, device: torch.device, ranks: Ranks) -> None:
        self.config = network.config
        self.task = task_of(network)
        self.device = device
        self.ranks = ranks
        train = self.config.train

        if ranks.size > 1:  # Another processor may have drawn other weights from the same seed.
            network.load_state_dict(ranks.broadcast(network.state_dict()))
        self.network = network.to(device)
        self._average = MovingAverage(network, train.average) if train.average else None
        self.ema_model = self._average.model if self._average else network
        trained_layers = _steerable_layers(network)
        for name, layer in _steerable_layers(self.ema_model).items():
            layer.choices = trained_layers[name].choices  # One record of the engines serves both.
        if ranks.size > 1:
            _synchronise_norms(network)

        self.dtype = autocast_dtype(train.precision, device)
        self.optimizer = make_optimizer(network, train)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)
        self._loss: Callable[[Batch, int], Tensor] = self._compute_loss
        self._update: Callable[[], None] = self._update_weights
        if train.compile:
            mode = "reduce-overhead" if device.type == "cuda" else None  # That mode replays CUDA graphs.
            self._loss = torch.compile(self._compute_loss, mode=mode)
            self._update = torch.compile(self._update_weights, mode=mode)

    @property
    def precision(self) -> str:
        return dtype_name(self.dtype or torch.float32)

    @true_float32()
    def step(self, batch: Batch, global_size: int, number: int, rate: float) -> Tensor:
        """Learn from this rank's shard of a batch, and return the shard's part of the batch's mean loss.

        `global_size` counts the images of all ranks, `number` counts the finished steps, and `rate` is the
        learning rate.
        """
        self._seed(number)
        set_learning_rate(self.optimizer, rate)
        if self._average is not None:
            self._average.set_step(number)
        if not self.network.training:
            self.network.train()
        if self.config.train.compile:
            torch.compiler.cudagraph_mark_step_begin()

        self.optimizer.zero_grad()
        loss = self._loss(batch, global_size)
        self.scaler.scale(loss).backward()
        if self.ranks.size > 1:
            self.ranks.all_reduce([weight.grad for weight in self.network.parameters() if weight.grad is not None])
            self._average_plain_norms()
        self._update()
        return loss.detach().clone()  # A CUDA graph overwrites its output in the next step.

    def _seed(self, step: int) -> None:
        """Make dropout and other draws a function of the run's seed, the step and the rank."""
        sequence = np.random.SeedSequence([self.config.train.seed, step, self.ranks.rank])
        seed = int(sequence.generate_state(1)[0])
        if self.device.type == "cpu":
            torch.default_generator.manual_seed(seed)  # Quicker than seeding every kind of device.
        else:
            torch.manual_seed(seed)

    def _compute_loss(self, batch: Batch, global_size: int) -> Tensor:
        with torch.autocast(self.device.type, self.dtype, enabled=self.dtype is not None):
            outputs = self.network(batch.images, batch.moments)
        over_ranks = sum_over_ranks if self.ranks.size > 1 else torch.clone
        return self.task.training_losses(outputs.float(), batch.targets, over_ranks).sum() / global_size

    def _clip_gradients(self, max_norm: float) -> None:
        if self.dtype == torch.float16:
            self.scaler.unscale_(self.optimizer)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), max_norm)

    def _update_weights(self) -> None:
        if self.config.train.clip_norm is not None:
            self._clip_gradients(self.config.train.clip_norm)
        if self.dtype == torch.float16:
            self.scaler.step(self.optimizer)
            self.scaler.update()
        else:
            self.optimizer.step()
        if self._average is not None:
            self._average.update()

    def _average_plain_norms(self) -> None:
        """Average a pretrained network's running statistics over the ranks, so that all score the same network."""
        if not self.config.model.pretrained:
            return
        statistics = [tensor for name, tensor in self.network.named_buffers() if ".running_" in name]
        if statistics:
            self.ranks.all_reduce([tensor.div_(self.ranks.size) for tensor in statistics])

    def is_finite(self) -> bool:
        return all(bool(tensor.isfinite().all()) for tensor in self.network.state_dict().values())

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs besides the weights of `ema_model`."""
        layers = _steerable_layers(self.network)
        return {
            "unaveraged": None if self._average is None else self.network.state_dict(),
            "optimizer": self.optimizer.state_dict()["state"],
            "scaler": self.scaler.state_dict(),
            "engines": {name: dict(layer.choices) for name, layer in layers.items() if layer.choices},
        }

    def restore(self, weights: dict[str, Tensor], state: dict[str, Any]) -> None:
        """Load a checkpoint. The optimiser's settings come from the config, so a resumed run may change them."""
        self.ema_model.load_state_dict(weights)
        self.network.load_state_dict(state["unaveraged"] or weights)
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state["optimizer"]})
        if state["scaler"]:
            self.scaler.load_state_dict(state["scaler"])
        for name, layer in _steerable_layers(self.network).items():
            layer.choices.update(state["engines"].get(name, {}))
