"""Signals and the clock, as the training loop sees them."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Watch:
    """Notes a request to stop, and counts working time, which leaves out time spent suspended (Ctrl-Z)."""

    def __init__(self) -> None:
        self.stop_signal = 0
        self._mark, self._woken, self._usual = time.monotonic(), False, 0.0

    def lap(self) -> float:
        """Seconds since the last lap. One that was suspended counts as long as the lap before it."""
        now = time.monotonic()
        seconds = min(now - self._mark, self._usual) if self._woken else now - self._mark
        self._mark, self._woken, self._usual = now, False, seconds
        return seconds

    def _note(self, number: int, _: object) -> None:
        if number not in (signal.SIGINT, signal.SIGTERM):
            self._woken = True
        elif self.stop_signal == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the step to end
        else:
            self.stop_signal = number

    @contextmanager
    def listening(self) -> Iterator[None]:
        names = ("SIGINT", "SIGTERM", "SIGCONT") if threading.current_thread() is threading.main_thread() else ()
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        previous = {number: signal.signal(number, self._note) for number in numbers}
        self.lap()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
