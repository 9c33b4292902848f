"""The processes of a torchrun job. A lone process is a job of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    local: int | None = None

    @staticmethod
    def from_environment() -> "Ranks":
        size = int(os.environ.get("WORLD_SIZE", "1"))
        if size == 1 or "RANK" not in os.environ:
            return Ranks()
        return Ranks(int(os.environ["RANK"]), size, int(os.environ.get("LOCAL_RANK", "0")))

    @property
    def leads(self) -> bool:
        """Rank 0 alone reads and writes the run folder, and prints."""
        return self.rank == 0

    @contextmanager
    def connected(self) -> Iterator[None]:
        if self.size == 1:
            yield
            return
        import torch
        import torch.distributed as dist

        with_gpus = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if with_gpus else "gloo")
        yield
        dist.destroy_process_group()

    def share(self, value: T | None) -> T:
        """Rank 0's value, on every rank."""
        values = [value]
        if self.size > 1:
            import torch
            import torch.distributed as dist

            dist.broadcast_object_list(values, device=torch.device("cpu"))
        assert values[0] is not None
        return values[0]

    def total(self, values: list[float]) -> list[float]:
        """Each value summed over the ranks."""
        if self.size == 1:
            return values
        import torch
        import torch.distributed as dist

        tensor = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(tensor)
        return tensor.tolist()
