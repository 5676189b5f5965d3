"""When a loop writes its state: every so often, and before a signal is allowed to stop it."""

import signal
import time
from collections.abc import Callable

from meanfield.backend import parallel
from meanfield.runs.interruption import Interruption

GRACE = 1.0
"""A scheduler's signal that comes before the first step waits for so many seconds of steps.

Otherwise a job whose turns are hardly longer than its start would never get anywhere.
"""


class Keeper(Interruption):
    """Holds signals back within its block, and has a state written `every` so many seconds.

    If several processes work `together`, they agree on both.
    """

    def __init__(self, every: float | None, *, active: bool, together: bool = False):
        super().__init__(active=active)
        self._every, self._together, self._written = every, together, time.monotonic()
        self._deaf_until: float | None = None

    @property
    def writes(self) -> bool:
        """Whether this is the process that writes the files."""
        return not self._together or parallel.leads()

    def agreed(self, *numbers: int) -> list[int]:
        """Return the greatest of each number over the processes."""
        return parallel.greatest(*numbers) if self._together else list(numbers)

    def report(self, write: Callable[[], None]) -> None:
        """Call `write` if it is time to, and then stop if a signal has come."""
        now = time.monotonic()
        if self._deaf_until is None:
            self._deaf_until = now + GRACE * (self.pending not in (0, signal.SIGINT))
        due = self._every is not None and now - self._written >= self._every
        wanted, number = self.agreed(due, self.pending if now >= self._deaf_until else 0)
        if wanted or number:
            write()
            self._written = time.monotonic()
        if number:
            self.deliver(number)
