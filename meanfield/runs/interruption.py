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
    """Notes a signal in `pending`. A second Ctrl-C is not held back. Its blocks may nest."""

    def __init__(self, *, active: bool):
        self.pending = self._depth = 0
        self._active = active and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self._depth += 1
        for number in SIGNALS if self._active and self._depth == 1 else ():
            if signal.getsignal(number) != signal.SIG_IGN:
                self._earlier[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *failure: object) -> None:
        self._depth -= 1
        for number, handler in () if self._depth else self._earlier.items():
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

    def deliver_late(self) -> None:
        """After the outermost block, `deliver` a signal that came too late to cut it short."""
        if self.pending and not self._depth:
            self.deliver(self.pending)


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Make each of the `SIGNALS` that has no handler raise `Interrupted`, instead of killing."""

    def stop(number: int, frame: object) -> None:
        raise Interrupted(number)

    ours = threading.current_thread() is threading.main_thread()
    unhandled = [n for n in SIGNALS if ours and signal.getsignal(n) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
