"""The fraction of a run's time that is spent outside the network."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Meter:
    """Compares the seconds in `busy` blocks with all the seconds that `spend` is told of.

    A GPU works after the host has moved on, so there a block is timed by two events in the GPU's queue.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._busy_seconds = 0.0
        self._total_seconds = 0.0
        # Since the last `settle`:
        self._new_events: list[tuple[torch.cuda.Event, torch.cuda.Event]] = []
        self._new_busy_seconds = 0.0
        self._new_total_seconds = 0.0

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Time a block in which the network works."""
        if self._device.type == "cuda":
            start_event = torch.cuda.Event(enable_timing=True)
            end_event = torch.cuda.Event(enable_timing=True)
            start_event.record()
            yield
            end_event.record()
            self._new_events.append((start_event, end_event))
        else:
            start = time.monotonic()
            yield
            self._new_busy_seconds += time.monotonic() - start

    def spend(self, seconds: float) -> None:
        """Count seconds of the run, inside the network or not."""
        self._new_total_seconds += seconds

    def settle(self) -> None:
        """Add up the new timings. Call it when the device's queue is empty, and all the time so far is spent."""
        for start_event, end_event in self._new_events:
            end_event.synchronize()
            self._new_busy_seconds += start_event.elapsed_time(end_event) / 1000
        was_suspended = self._new_busy_seconds > self._new_total_seconds
        if not was_suspended:
            self._busy_seconds += self._new_busy_seconds
            self._total_seconds += self._new_total_seconds
        self._new_events = []
        self._new_busy_seconds = 0.0
        self._new_total_seconds = 0.0

    @property
    def overhead_percent(self) -> float | None:
        """`None` if nothing was timed, or if the device queues its work and we cannot time it."""
        if not self._total_seconds or self._device.type not in ("cpu", "cuda"):
            return None
        return round(100 * (1 - self._busy_seconds / self._total_seconds), 2)
