"""Limits on the step that vary over a run, so that steps are short only where they must be."""

import math
from typing import NamedTuple

import numpy as np

STEPS_PER_PERIOD = 24
"""The steps in one period of a sine that forces the equation. They miss 0.6% of its area."""

STEP_GROWTH = 0.25
"""Away from a brief change of the equation, each step may be this share longer than the last."""

SPARE_STEPS = 8
"""An interval is halved if its shortest step would take so many more than twice what it needs."""


class StepLimits(NamedTuple):
    """The longest `steps` that follow an equation's changes in time, between each two `edges`."""

    edges: np.ndarray
    steps: np.ndarray

    @classmethod
    def counted(cls, times: np.ndarray, counts: np.ndarray) -> "StepLimits":
        """Return the limits that put `counts` of steps before each of the `times`."""
        if counts[-1] < 1:
            return cls(times[[0, -1]], np.array([np.inf]))
        levels = np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1)[1:-1]
        edges = np.unique([times[0], *np.interp(levels, counts, times), times[-1]])
        return cls(edges, np.diff(edges))

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the limit at some `times`, lowered so that no step runs into a shorter one."""
        starts, ends, last = self.edges[:-1], self.edges[1:], self.steps.size - 1
        behind = np.minimum.accumulate(self.steps - STEP_GROWTH * ends)
        ahead = np.minimum.accumulate((self.steps + STEP_GROWTH * starts)[::-1])[::-1]
        own = np.clip(np.searchsorted(self.edges, times) - 1, 0, last)
        earlier = np.append(np.inf, behind)[own] + STEP_GROWTH * times
        later = np.append(ahead, np.inf)[own + 1] - STEP_GROWTH * times
        return np.minimum(self.steps[own], np.minimum(earlier, later))

    def between(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `stops` with more round each brief change, and the longest step up to each."""
        edges = self.edges[(self.edges > stops[0]) & (self.edges < stops[-1])]
        while True:
            times = np.union1d(stops, edges)
            limits, firsts = self.at(times), np.searchsorted(times, stops[:-1])
            longest = np.minimum.reduceat(np.minimum(limits[1:], limits[:-1]), firsts)
            needed = np.add.reduceat(np.diff(times) / np.maximum(limits[1:], limits[:-1]), firsts)
            wasteful = np.diff(stops) / longest > 2 * needed + SPARE_STEPS
            if not wasteful.any():
                return stops, np.append(np.inf, longest)
            stops = np.union1d(stops, (stops[1:] + stops[:-1])[wasteful] / 2)
