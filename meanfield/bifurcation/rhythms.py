"""The rhythm that replaces a stationary state which has turned unstable, from a direct run."""

from typing import NamedTuple

import numpy as np

from meanfield.analysis.periods import rhythm
from meanfield.errors import DivergenceError, NotConverged
from meanfield.stationary.continuation import Continuation, Stationary

SAMPLES = 48
"""The fewest samples in each cycle of a direct run."""

MEASURED = 4
"""How many cycles at the end of a direct run are measured."""

SETTLED = 0.02
"""A rhythm has settled if its amplitude changes by under this share over those cycles."""


class Cycle(NamedTuple):
    peaks: np.ndarray
    troughs: np.ndarray
    period: float
    settled: bool


def is_focus(state: Stationary) -> bool:
    """Whether it is an unstable one."""
    return bool(state.spectrum.values[0].real > 0 and state.spectrum.values[0].imag)


def cycle(continuation: Continuation, state: Stationary, end: float | None) -> Cycle | None:
    """Return the cycle round a `state`, or `None` unless that is an unstable focus and a run finds
    one.
    """
    system, leading = continuation.system, state.spectrum.values[0]
    if not is_focus(state):
        return None
    guess = 2 * np.pi / leading.imag
    if end is None:
        end = guess * np.clip(system.patience / leading.real / guess, 12, 8 * system.patience)
    # A power of two, so that runs of about one length share their compiled code.
    samples = 2 ** int(SAMPLES * end / guess).bit_length()
    try:
        means = continuation.run(state.point, state.spectrum.vectors[:, 0], end, samples)
    except (NotConverged, DivergenceError):
        return None
    time = np.linspace(0, end, samples + 1)
    period = rhythm(time, means[:, -1], discard=end / 2).period
    if period is None:
        return None
    last, earlier = (
        means[(time >= end - (back + 1) * period) & (time <= end - back * period)]
        for back in (0, min(MEASURED, int(end / 2 / period)))
    )
    settled = abs(np.ptp(last[:, -1]) / np.ptp(earlier[:, -1]) - 1) < SETTLED
    period = rhythm(time, means[:, -1], discard=end - MEASURED * period).period or period
    return Cycle(last[:, :-1].max(axis=0), last[:, :-1].min(axis=0), period, bool(settled))
