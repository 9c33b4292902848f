"""The processes of a torchrun job. A lone process is a job of one."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from filtra_cli.errors import FiltraError, InputError, first_line

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")

_MAX_PORT = 65535
_REMEDY = "Start the run with torchrun, or unset RANK to train in one process."


def _whole_number(variable: str, default: int) -> int:
    """The value of an environment variable."""
    text = os.environ.get(variable, str(default)).strip()
    if not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, not '{text}'. {_REMEDY}")
    return int(text)


@contextmanager
def _without_standard_output() -> Iterator[None]:
    """The gloo of torch 2.9 announces each connection there, ahead of our JSON."""
    standard_output = os.dup(1)
    try:
        with open(os.devnull, "w") as null_device:
            os.dup2(null_device.fileno(), 1)
        yield
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)


@dataclass(frozen=True)
class Ranks:
    """This process is number `rank` of `size`, and number `local` on its own machine."""

    rank: int = 0
    size: int = 1
    local: int | None = None

    @staticmethod
    def from_environment() -> "Ranks":
        """The job that the variables of `torch.distributed` describe, or else a job of one."""
        if "RANK" not in os.environ:
            return Ranks()
        size = _whole_number("WORLD_SIZE", default=1)
        if size == 1:
            return Ranks()
        rank = _whole_number("RANK", default=0)
        if rank >= size:
            raise InputError(f"RANK is {rank}, but must be less than WORLD_SIZE, which is {size}. {_REMEDY}")
        for name in ("MASTER_ADDR", "MASTER_PORT"):
            if not os.environ.get(name):
                raise InputError(f"RANK and WORLD_SIZE ask for {size} processes, but {name} is not set. {_REMEDY}")
        if _whole_number("MASTER_PORT", default=0) > _MAX_PORT:
            raise InputError(f"MASTER_PORT must be at most {_MAX_PORT}. {_REMEDY}")
        return Ranks(rank, size, _whole_number("LOCAL_RANK", default=0))

    @property
    def leads(self) -> bool:
        """Rank 0 alone reads and writes the run folder, and prints."""
        return self.rank == 0

    @property
    def shard(self) -> slice:
        """This rank's items of a batch."""
        return slice(self.rank, None, self.size)

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Join the other ranks within this block. The methods below work only there, and all ranks must call them."""
        if self.size == 1:
            yield
            return
        import torch
        import torch.distributed as dist

        # An optimiser would import this later, and its default arguments would then keep the group alive for good.
        # Its threads would outlive Python, and abort the process if one still had a tensor to free.
        import torch.distributed.nn

        with_gpus = torch.cuda.is_available() and dist.is_nccl_available()
        try:
            with _without_standard_output():
                dist.init_process_group("cpu:gloo,cuda:nccl" if with_gpus else "gloo")
        except RuntimeError as error:
            raise FiltraError(
                f"The ranks cannot reach each other: {first_line(error)}\nOn several machines, set "
                "GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME to the network interface that joins them."
            ) from error
        try:
            yield
        except BaseException:
            if not with_gpus:  # NCCL would wait for the ranks that have not failed
                dist.destroy_process_group()
            raise
        dist.destroy_process_group()

    def broadcast(self, value: T | None, source: int = 0) -> T:
        """The value of rank `source`, on every rank."""
        values: list[Any] = [value]
        if self.size > 1:
            import torch
            import torch.distributed as dist

            dist.broadcast_object_list(values, source, device=torch.device("cpu"))
        return values[0]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [self.broadcast(value, source) for source in range(self.size)]

    def together(self, work: Callable[[], T]) -> T:
        """Do the work on every rank. A failure on one is reported by all, and leaves none waiting."""
        if self.size == 1:
            return work()
        failure = None
        try:
            result = work()
        except FiltraError as error:
            error_type = InputError if isinstance(error, InputError) else FiltraError
            failure = error_type(f"Rank {self.rank}: {error}")
        for rank_failure in self.gather(failure):
            if rank_failure is not None:
                raise rank_failure
        return result

    def all_reduce(self, tensors: Sequence["Tensor"]) -> None:
        """Replace each tensor by its sum over the ranks, in one exchange and always in the same order."""
        if self.size == 1:
            return
        import torch
        import torch.distributed as dist

        flat = torch.cat([tensor.flatten() for tensor in tensors])
        dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view(tensor.shape))

    def sum(self, values: list[float]) -> list[float]:
        """Each value summed over the ranks."""
        if self.size == 1:
            return values
        import torch
        import torch.distributed as dist

        tensor = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(tensor)
        return tensor.tolist()
