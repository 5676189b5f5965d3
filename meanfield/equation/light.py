"""Light schedules."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core.refusals import require_choice, require_count, require_number
from meanfield.core.step_limits import STEPS_PER_PERIOD
from meanfield.errors import InputError

SHAPES = ("constant", "sine", "square", "clipped_sine")
MAX_DAYS = 500_000


def _frozen(cells: Any) -> Any:
    return tuple(cells) if isinstance(cells, Iterable) and not isinstance(cells, str) else cells


class Light(eqx.Module):
    """An input that is added to one of a model's parameters. Dawn is at time 0.

    Attributes:
        shape: `"constant"`; `"sine"`, level·(1 + sin 2πt/period)/2; `"square"`, on for the `day`;
            or `"clipped_sine"`, half a sine wave over the `day`.
        level: The brightest value. By default, that of the model's paper.
        period: The length of a whole cycle of day and night.
        day: The length of the day; by default half of the `period`.
        shifts: Pairs of a time and a delay. From that time on the schedule runs late by the delay,
            or early if it is negative.
        cells: Which cells are lit: `"all"`, the tissue's `"core"`, a fraction, or cell numbers. Of
            several populations, the name of one, or a list of names.
        parameter: The parameter that receives it.
    """

    shape: Literal["constant", "sine", "square", "clipped_sine"] = eqx.field(static=True)
    level: float | None = None
    _: KW_ONLY
    period: float = 24.0
    day: float | None = None
    shifts: Sequence[Sequence[float]] = ()
    cells: str | float | Sequence[int] | Sequence[str] = eqx.field(
        static=True, default="all", converter=_frozen
    )
    parameter: str = eqx.field(static=True, default="L")

    def __check_init__(self) -> None:
        require_choice("light.shape", self.shape, SHAPES)
        require_number("light.period", self.period, above=0)
        if self.level is not None:
            require_number("light.level", self.level)
        if self.day is not None:
            require_number("light.day", self.day, at_least=0, at_most=self.period)
        pairs = isinstance(self.shifts, Sequence) and all(
            isinstance(shift, Sequence) and len(shift) == 2 for shift in self.shifts
        )
        if not pairs:
            raise InputError(f"light.shifts={self.shifts} must be pairs, such as [[84,12]].")
        for time, delay in self.shifts:
            require_number("light.shifts", time, at_least=0)
            require_number("light.shifts", delay)
        if isinstance(self.cells, numbers.Real):
            require_number("light.cells", self.cells, at_least=0, at_most=1)
        elif not isinstance(self.cells, str | tuple):
            require_choice("light.cells", self.cells, ("all", "core"))
        elif self.cells != "all" and not self.populations:
            for cell in self.cells:
                require_count("light.cells", cell, at_least=0)

    @property
    def populations(self) -> tuple[str, ...]:
        """The names in `cells`, if it holds names. The model says which there are."""
        names: Any = self.cells if isinstance(self.cells, tuple) else (self.cells,)
        return names if all(isinstance(x, str) for x in names) and self.cells != "all" else ()

    @property
    def day_length(self) -> float:
        return self.period / 2 if self.day is None else self.day

    @property
    def longest_step(self) -> float:
        """The longest step that follows the light between its `switches`."""
        periods = {"sine": self.period, "clipped_sine": 2 * self.day_length}
        return (periods.get(self.shape) or math.inf) / STEPS_PER_PERIOD

    def value(self, time: ArrayLike, during: ArrayLike) -> jax.Array:
        """Return the light at `time`, on the same side of every switch as the time `during`."""
        assert self.level is not None
        time, during = jnp.asarray(time), jnp.asarray(during)
        delay = sum(jnp.where(during >= start, hours, 0) for start, hours in self.shifts)
        clock = jnp.mod(during - delay, self.period)
        since_dawn = clock + (time - during)
        if self.shape == "constant":
            return self.level * jnp.ones_like(since_dawn)
        if self.shape == "sine":
            return self.level * (1 + jnp.sin(2 * jnp.pi * since_dawn / self.period)) / 2
        profile = 1.0 if self.shape == "square" else jnp.sin(jnp.pi * since_dawn / self.day_length)
        return jnp.where(clock < self.day_length, self.level * profile, 0)

    def switches(self, end: float) -> np.ndarray:
        """Return the times before `end` at which the light or its slope jumps."""
        shifts = sorted((time, delay) for time, delay in self.shifts if time < end)
        starts = [0.0, *(time for time, _ in shifts)]
        if self.shape in ("constant", "sine"):
            return np.array(starts)
        if end / self.period > MAX_DAYS:
            raise InputError(
                f"light.period={self.period:g} gives over {MAX_DAYS:,} days; give a longer one."
            )
        found, delays = [np.array(starts)], np.cumsum([0.0, *(delay for _, delay in shifts)])
        for start, stop, delay in zip(starts, [*starts[1:], end], delays, strict=True):
            first, last = (math.floor((time - delay) / self.period) for time in (start, stop))
            dawns = delay + self.period * np.arange(first, last + 1)
            edges = np.concatenate([dawns, dawns + self.day_length])
            found.append(edges[(edges > start) & (edges < stop)])
        return np.concatenate(found)
