"""Letting torch's batch-norm utilities find a `FieldBatchNorm2d`.

They look for instances of `nn.BatchNorm2d`. Our norm cannot be one, since some of them would put a per-channel
norm in its place. It has one as a child instead, which is never called, stores nothing and passes changes on.
"""

from collections.abc import Iterator
from typing import Any, final

import torch
from torch import Tensor, nn

_TENSORS_OF_THE_NORM = ("weight", "bias", "running_mean", "running_var")


@final
class NormHandle(nn.BatchNorm2d):
    """`training`, `momentum` and `track_running_stats` are kept here, and the norm obeys them."""

    def __init__(self, norm: nn.Module, fields: int, eps: float, momentum: float | None) -> None:
        nn.Module.__init__(self)  # `nn.BatchNorm2d` would make tensors of its own
        vars(self)["norm"] = norm  # an ordinary assignment would make the parent a child
        self.num_features = fields
        self.eps = eps
        self.momentum = momentum
        self.affine = True
        self.track_running_stats = True
        self.num_batches_tracked = torch.zeros((), dtype=torch.long, device="cpu")

    def __getattr__(self, name: str) -> Any:
        """The norm's tensors, as if they were the handle's."""
        if name not in _TENSORS_OF_THE_NORM or "norm" not in vars(self):
            return super().__getattr__(name)
        tensor = getattr(self.norm, name)
        if tensor is None:  # code that freezes or initialises norms expects a weight
            return nn.Parameter(torch.ones_like(self.norm.bias))
        return tensor

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        return self.norm.parameters()

    @property
    def is_frozen(self) -> bool:
        """Whether the norm is to use its running statistics in training too, and leave them as they are."""
        return self._modules.get("frozen") is not None

    def freeze_with(self, frozen_norm: nn.Module) -> None:
        """Keep a `FrozenBatchNorm2d` as a child that is never called or saved, for timm's `unfreeze` to find."""
        for name, buffer in list(frozen_norm.named_buffers()):
            frozen_norm.register_buffer(name, buffer, persistent=False)
        super().add_module("frozen", frozen_norm)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        is_unfreezing = name == "frozen" and isinstance(module, nn.BatchNorm2d)
        super().add_module(name, None if is_unfreezing else module)

    def forward(self, input: Tensor) -> Tensor:
        return self.norm(input)

    def _load_from_state_dict(self, *_: Any, **__: Any) -> None:
        """Load nothing: `nn.BatchNorm2d` would report its `num_batches_tracked` as missing."""

    def extra_repr(self) -> str:
        return f"momentum={self.momentum}"
