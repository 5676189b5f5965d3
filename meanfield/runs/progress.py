"""Telling the user how far a run has come and how long it has left."""

import datetime
import math
import time
import warnings
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console

LINE_SECONDS = 30.0
"""The time between lines when the output is a log file rather than a terminal."""

LONG_SECONDS, HOPELESS_SECONDS = 3600, 86400
"""A forecast over the first comes with a remedy. Over the second, even a quiet run warns of it."""


def speaker(show: bool) -> Callable[[str], None]:
    """A function that prints a line on standard error, or does nothing."""
    console = Console(stderr=True, quiet=not show, markup=False, highlight=False)
    return lambda text: console.print(text, soft_wrap=True)


class Progress:
    """A bar on a terminal, or plain lines in a log. Both go to standard error."""

    def __init__(self, end: float, unit: str, *, show: bool):
        self._end, self._unit = end, f" {unit}".rstrip()
        self._console = Console(stderr=True, quiet=not show, markup=False, highlight=False)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            disable=not (show and self._console.is_terminal),
        )
        self._task = self._bar.add_task("compiling", total=end, left="")
        self._origin: tuple[float, int] | None = None
        self._last_line, self._show = -math.inf, show
        self.remedy: Callable[[], str] | None = None
        """Says how the run could be made shorter. It is asked once, if the run will be long."""

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def update(self, now: float, steps: int, steps_left: float) -> None:
        """Report that `steps` steps have reached the model's time `now`."""
        clock = time.monotonic()
        # The pace is measured from the first report, by when all compiling is over.
        self._origin = self._origin or (clock, steps)
        seconds, timed = clock - self._origin[0], steps - self._origin[1]
        position = f"t = {now:.4g} of {self._end:g}{self._unit}"
        wait = steps_left * seconds / timed if timed else 0.0
        left = f"{_duration(wait)} left" if timed else ""
        done = self._end * steps / max(steps + steps_left, 1)
        self._bar.update(self._task, completed=done, description=position, left=left)
        first = self._last_line == -math.inf
        due = seconds > 1 if first else self._bar.disable and clock > self._last_line + LINE_SECONDS
        if due:
            self.say(f"{position}: about {steps + steps_left:,.0f} steps in all, {left}")
            self._last_line = clock
        if (
            self.remedy
            and seconds > 1
            and wait > (LONG_SECONDS if self._show else HOPELESS_SECONDS)
        ):
            advice, self.remedy = f"To finish sooner, use {self.remedy()}.", None
            if self._show:
                self.say(advice)
            else:
                warnings.warn(f"This run has about {left}. {advice}", RuntimeWarning, stacklevel=1)


def _duration(seconds: float) -> str:
    if seconds > 1e8:
        return f"{seconds / 3.156e7:,.0f} years"
    return str(datetime.timedelta(seconds=round(seconds)))
