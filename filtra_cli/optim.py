"""The optimiser of the presets, for any training loop."""

from torch import nn

from filtra_cli.training.muon import Muon
from filtra_cli.training.optimizers import parameter_groups, steerable_kernels

__all__ = ["GroupMuon"]


class GroupMuon(Muon):
    """Muon that orthogonalises each steerable filter at every frequency of its group: `train.optimizer=group-muon`.

    The model's other matrices and filters get plain Muon. Vectors, embeddings and the last layer, unless that is
    steerable, get AdamW. Muon's updates are scaled to the size of AdamW's, so one learning rate serves them all.

    Args:
        model: The whole model, and not its parameters, since each filter's basis is needed.
        lr: The learning rate. `--preset images` warms up to 0.02, and falls linearly to zero.
        momentum: That of Muon, and AdamW's first beta.
        weight_decay: Decoupled, as in AdamW. Vectors, such as biases, are spared.
    """

    def __init__(self, model: nn.Module, lr: float, momentum: float = 0.9, weight_decay: float = 0.0) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError("GroupMuon takes the model itself, and not model.parameters().")
        if lr < 0 or weight_decay < 0 or not 0 <= momentum < 1:
            raise ValueError("lr and weight_decay may not be negative, and momentum is from 0 to below 1.")
        groups = parameter_groups(model, weight_decay, _outer_layers(model))
        super().__init__(groups, lr, momentum, steerable_kernels(model))


def _outer_layers(model: nn.Module) -> tuple[str, ...]:
    """The names of the matrices that Muon's authors leave to AdamW: the embeddings, and the model's last."""
    embeddings = [f"{name}.weight" for name, layer in model.named_modules() if isinstance(layer, nn.Embedding)]
    matrices = [name for name, weight in model.named_parameters() if weight.dim() >= 2]
    return (*embeddings, *matrices[-1:])
