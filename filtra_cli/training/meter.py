"""The share of a run's time that is spent outside the network."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch


class Meter:
    """A GPU works after the host has moved on, so there the spans are marked by events in its queue."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._spans: list[Callable[[], float]] = []
        self._busy = self._spent = self._unsettled = 0.0

    @contextmanager
    def busy(self) -> Iterator[None]:
        if self.device.type == "cuda":
            first, last = (torch.cuda.Event(enable_timing=True) for _ in range(2))
            first.record()
            yield
            last.record()

            def seconds() -> float:
                last.synchronize()
                return first.elapsed_time(last) / 1000

            self._spans.append(seconds)
        else:
            start = time.monotonic()
            yield
            taken = time.monotonic() - start
            self._spans.append(lambda: taken)

    def spend(self, seconds: float) -> None:
        self._unsettled += seconds

    def settle(self) -> None:
        """Set the spans against the time spent. Call it when the queue is empty, and that time is all counted."""
        busy = sum(span() for span in self._spans)
        if busy <= self._unsettled:  # otherwise the process was suspended
            self._busy, self._spent = self._busy + busy, self._spent + self._unsettled
        self._spans, self._unsettled = [], 0.0

    @property
    def overhead_percent(self) -> float | None:
        """`None` if nothing was timed, or if the device queues its work and we cannot time it."""
        known = self._spent and self.device.type in ("cpu", "cuda")
        return round(100 * (1 - self._busy / self._spent), 2) if known else None
