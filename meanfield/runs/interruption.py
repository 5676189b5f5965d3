"""Holding back a request to stop until the run has written a checkpoint."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

from meanfield.errors import Interrupted

SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]
"""Ctrl-C, a scheduler's or container's stop, and the two that Slurm is told to warn with."""


class Interruption:
    """Notes a signal in `pending`. A second Ctrl-C is not held back."""

    def __init__(self, *, active: bool):
        self.pending = 0
        self._active = active and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for number in SIGNALS if self._active else ():
            if signal.getsignal(number) != signal.SIG_IGN:
                self._earlier[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        if number == self.pending == signal.SIGINT:
            raise KeyboardInterrupt
        # Slurm follows its warning with SIGTERM, and only the warning's handler requeues.
        if not self.pending or number != signal.SIGTERM:
            self.pending = number

    def deliver(self, number: int) -> None:
        """Do what the signal would have done: call its handler, such as submitit's, or stop."""
        self.pending, handler = 0, self._earlier.get(number)
        if not callable(handler):
            raise Interrupted(number)
        handler(number, None)


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise `Interrupted`, unless it has a handler."""

    def stop(number: int, frame: object) -> None:
        raise Interrupted(number)

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
