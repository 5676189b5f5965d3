"""The times at which a run is saved, and on which its steps land."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from meanfield.core.refusals import require_number
from meanfield.core.step_limits import StepLimits
from meanfield.errors import InputError

MAX_SAVES = 1_000_000

NEARLY_WHOLE = 1e-9
"""A ratio that is within this of a whole number is not rounded up past it."""

SAME_TIME = 1e-12
"""Times that differ by under this share of the run's length are one."""

NEAR_JUMP = 1e-7
"""A stop within this share of the run's length of a jump is on it, as far as float32 can tell."""


class Switch(NamedTuple):
    """How a stretch of time follows a switch that parameters move: see `moving_switches`."""

    weight: Any
    """The weight of the equation from before the switch. It is 0; its derivative counts."""
    before: Any
    """A time at which that equation holds."""


class Interval(NamedTuple):
    """The stretch of time up to a stop, which is a save or a switch of the forcing."""

    start: ArrayLike
    length: ArrayLike
    slack: ArrayLike = 0.0
    """How far a step may go beyond its end: up to the next stop that is more than a plain save."""
    longest: ArrayLike = math.inf
    """The longest step that follows the equation's changes in time here."""
    switch: Switch | None = None

    @property
    def end(self) -> Any:
        return self.start + self.length  # type: ignore[operator]

    @property
    def middle(self) -> ArrayLike:
        return self.length / 2 + self.start


class Stops(NamedTuple):
    """The times on which steps must land, and which of them are saved."""

    times: np.ndarray
    saved: np.ndarray
    firm: np.ndarray
    """For each stop, whether no step may pass over it."""
    longest: np.ndarray
    """For each stop, the longest step on the way to it that follows the equation's changes."""

    def limited(self, limits: Sequence[StepLimits], factor: float) -> "Stops":
        """Return the stops with steps of a `factor` times the `limits`, which follow each other."""
        times, longest = [self.times[:1]], [self.longest[:1]]
        for own in limits:
            last = self.times[np.abs(self.times - own.edges[-1]).argmin()]
            stops, steps = own.between(
                self.times[(self.times >= times[-1][-1]) & (self.times <= last)]
            )
            times, longest = [*times, stops[1:]], [*longest, steps[1:]]
        joined = np.concatenate(times)
        saved, firm = (np.isin(joined, self.times[kind]) for kind in (self.saved, self.firm))
        return Stops(joined, saved, firm, factor * np.concatenate(longest))

    def including(self, more: np.ndarray) -> "Stops":
        """Return the stops with firm ones at some `more` times."""
        times = np.union1d(self.times, np.clip(more, 0, self.times[-1]))
        old, is_old = np.searchsorted(self.times, times), np.isin(times, self.times)
        return Stops(times, self.saved[old] & is_old, self.firm[old] | ~is_old, self.longest[old])

    def cover(self, other: "Stops", max_step: float) -> bool:
        """Whether steps of at most `max_step` that keep to these stops would do for `other` ones.

        They must land on the other's jumps, and be nowhere over twice as long as it allows.
        """
        firm, ends = other.times[other.firm], np.union1d(self.times, other.times)
        margin = NEAR_JUMP * self.times[-1]
        before, after = (np.searchsorted(self.times, firm + side * margin) for side in (-1, 1))
        own, allowed = (each.longest[np.searchsorted(each.times, ends)] for each in (self, other))
        return bool((before < after).all() and (np.minimum(own, max_step) <= 2 * allowed).all())

    def intervals(self, dtype: np.dtype) -> Interval:
        """Return the interval that ends at each stop, along a leading axis. The first is empty."""
        starts = np.append(0, self.times[:-1])
        firm = self.times[self.firm]
        slack = firm[np.searchsorted(firm, self.times)] - self.times
        columns = np.array([starts, self.times - starts, slack, self.longest], dtype)
        return Interval(*columns)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The `time` section of a configuration."""

    end: float
    save_every: float
    discard: float | None = None
    max_step: float | None = None
    snapshots: Sequence[float] = ()
    earlier_ends: Sequence[float] = ()
    """Where the run has ended before. Steps landed there, and it was saved."""
    fewest_steps: int = 200
    lands_on_jumps: bool = True
    """Whether steps land on the jumps of a model's own formulas. In release 0.1 they did not."""
    forcing_step: float | None = 1.0
    """A factor on the steps that follow the equation's changes in time. Up to release 0.2 there
    were no such steps, which is `None`."""
    more_saves: Sequence[float] = ()

    def __post_init__(self) -> None:
        require_number("time.end", self.end, above=0)
        require_number("time.save_every", self.save_every, above=0)
        if self.end / self.save_every > MAX_SAVES:
            raise InputError(
                f"time.save_every={self.save_every} asks for more than {MAX_SAVES:,} saves; "
                f"give {self.end / MAX_SAVES:.3g} or more."
            )
        for time in self.snapshots:
            require_number("time.snapshots", time, at_least=0, at_most=self.end)
        if self.max_step is not None:
            require_number("time.max_step", self.max_step, above=0)
        if self.discard is not None:
            require_number("time.discard", self.discard, at_least=0)
        if self.transient >= self.end:
            raise InputError(
                f"time.discard={self.discard} leaves nothing; give less than time.end={self.end}."
            )

    @property
    def transient(self) -> float:
        """The time that measures skip: by default, the first quarter of the run."""
        return self.end / 4 if self.discard is None else float(self.discard)

    @property
    def dt_max(self) -> float:
        """The longest step."""
        return self.end / self.fewest_steps if self.max_step is None else float(self.max_step)

    @functools.cached_property
    def saves(self) -> np.ndarray:
        """Times to save: 0, multiples of `save_every`, `end`, and those that are listed."""
        count = max(1, math.ceil(self.end / self.save_every - NEARLY_WHOLE))
        # To 15 digits, so that three times 0.1 is the 0.3 that a user would type.
        multiples = [float(f"{index * self.save_every:.15g}") for index in range(count)]
        times = np.array([*multiples, self.end], float)
        extra = (*self.snapshots, *self.earlier_ends, *self.more_saves)
        return np.union1d(
            times, [t for t in extra if np.abs(times - t).min() > SAME_TIME * self.end]
        )

    def stops(self, switches: np.ndarray) -> Stops:
        """Return the saves, and those `switches` that fall between them by more than rounding."""
        saves, switches = self.saves, np.unique(switches[(switches > 0) & (switches < self.end)])
        after, tolerance = np.searchsorted(saves, switches), SAME_TIME * self.end
        clear = np.minimum(saves[after] - switches, switches - saves[after - 1]) > tolerance
        times = np.union1d(saves, switches[clear & (np.diff(switches, prepend=0) > tolerance)])
        listed = [0, self.end, *self.snapshots, *self.earlier_ends, *self.more_saves]
        nearest = np.searchsorted(times, np.concatenate([switches, listed]) - tolerance)
        firm = np.isin(np.arange(times.size), nearest)
        return Stops(times, np.isin(times, saves), firm, np.full(times.size, np.inf))

    @property
    def snapshot_saves(self) -> set[int]:
        """The numbers of the saves that keep the whole density."""
        return {int(np.abs(self.saves - wanted).argmin()) for wanted in self.snapshots}

    def limited(self, dt: float) -> "Schedule":
        """Return the schedule with steps of at most `dt`, unless the user has chosen them."""
        return dataclasses.replace(self, max_step=self.max_step or min(self.dt_max, dt))

    def with_steps(self, max_step: float, factor: float) -> "Schedule":
        """Return it with this `max_step`, and a `factor` on the steps that follow the forcing."""
        forcing_step = float(f"{factor * (self.forcing_step or 1):.2g}")
        return dataclasses.replace(self, max_step=max_step, forcing_step=forcing_step)

    def history(self) -> dict[str, Any]:
        """Return what a resumed run takes over from this one."""
        names = ("earlier_ends", "lands_on_jumps", "forcing_step")
        return {name: getattr(self, name) for name in names}

    def describe(self) -> dict[str, Any]:
        defaults = {"discard": self.transient, "max_step": self.dt_max}
        return {"end": self.end, "save_every": self.save_every, **defaults}
