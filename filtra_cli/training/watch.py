"""Signals and the clock, as the training loop sees them."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A scheduler, such as Slurm or Grid Engine, may send either of the last two shortly before a job's time limit.
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")


class Watch:
    """Records a request to stop, and counts working time, which leaves out time spent suspended (Ctrl-Z).

    `stop_signal` is the number of the signal that asked to stop, or 0.
    """

    def __init__(self) -> None:
        self.stop_signal = 0
        self._lap_start = time.monotonic()
        self._last_lap_seconds = 0.0
        self._was_suspended = False

    def lap(self) -> float:
        """The seconds since the last lap. A lap that was suspended counts at most as long as the one before it."""
        now = time.monotonic()
        seconds = now - self._lap_start
        if self._was_suspended:
            seconds = min(seconds, self._last_lap_seconds)
        self._lap_start = now
        self._last_lap_seconds = seconds
        self._was_suspended = False
        return seconds

    def _on_stop(self, number: int, _frame: object) -> None:
        if number == signal.SIGINT and self.stop_signal == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait for the step to end.
        self.stop_signal = number

    def _on_continue(self, _number: int, _frame: object) -> None:
        self._was_suspended = True

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals within this block, if this is the main thread, which alone may."""
        handlers = dict.fromkeys(_STOP_SIGNALS, self._on_stop) | {"SIGCONT": self._on_continue}
        previous_handlers = {}
        if threading.current_thread() is threading.main_thread():
            for name, handler in handlers.items():
                if hasattr(signal, name):  # Windows lacks some.
                    number = getattr(signal, name)
                    previous_handlers[number] = signal.signal(number, handler)
        self.lap()
        try:
            yield
        finally:
            for number, previous in previous_handlers.items():
                signal.signal(number, previous)
