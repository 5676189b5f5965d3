"""More states wherever a branch or an eigenvalue bends, since bifurcations hide there in pairs."""

import collections
from collections.abc import Sequence

import numpy as np

from meanfield.errors import NotConverged
from meanfield.stationary.continuation import Continuation, Stationary

CHEAP_SIZE = 200
"""With up to so many unknowns every stretch is halved once. Otherwise its neighbours must hint."""

DEPTH = 9
STILL, NOISE = 1e-5, 1e-9
"""A smaller change of the parameter, or relative one of a growth rate, is no bend."""

BEND = 0.25
"""The most that the middle of a stretch may miss the straight line by, over the way to zero."""


def refined(continuation: Continuation, branch: Sequence[Stationary]) -> list[Stationary]:
    """Return a `branch` with more states wherever those show a turn or a pair of bifurcations.

    It tries at most twice as many states as the branch has, or 40 times as many if they are cheap.
    """
    cheap = branch[0].point.state.size <= CHEAP_SIZE
    places = {float(index): state for index, state in enumerate(branch)}
    stretches = [(float(i), i + 1.0) for i in range(len(branch) - 1) if cheap or _hinted(branch, i)]
    waiting = collections.deque(stretches)
    while waiting and len(places) < len(branch) * (40 if cheap else 2):
        first, last = waiting.popleft()
        try:
            middle = continuation.on_chord(places[first], places[last], 0.5)
        except NotConverged:
            continue
        if _bends(places[first], middle, places[last]):
            places[half := (first + last) / 2] = middle
            waiting += [(first, half), (half, last)] * (last - half > 2.0**-DEPTH)
    found = [branch[0]]
    for first in range(len(branch) - 1):
        stretch = [places[index] for index in sorted(places) if first <= index <= first + 1]
        found += stretch[1:] if _eventful(stretch) else stretch[-1:]
    return found


def _eventful(stretch: Sequence[Stationary]) -> bool:
    """Whether it turns, or changes its stability more than once. Otherwise its ends will do."""
    strides = np.diff([state.place[-1] for state in stretch])
    changes = np.count_nonzero(np.diff([state.growing.sum() for state in stretch]))
    return bool(changes > 1 or strides.min() < 0 < strides.max())


def _bends(a: Stationary, middle: Stationary, b: Stationary) -> bool:
    count = min(len(state.spectrum.values) for state in (a, middle, b))
    growth = np.array([state.growth[:count] for state in (a, middle, b)])
    if _misses(growth[0], growth[2], np.abs(growth[1] - growth[::2].mean(axis=0))).any():
        return True
    off, chord = middle.place - (a.place + b.place) / 2, b.place - a.place
    # Where the parameter all but stands still, it may turn back and forth.
    return bool(
        np.linalg.norm(off) > BEND * np.linalg.norm(chord)
        or abs(off[-1]) > BEND * abs(chord[-1]) + STILL
    )


def _misses(first: np.ndarray, last: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Whether growth rates that are this far off a line could cross zero unseen."""
    room = np.where(first * last > 0, np.minimum(abs(first), abs(last)), abs(last - first) / 2)
    return np.asarray(gap > BEND * room + NOISE * np.abs([first, last]).max())


def _hinted(branch: Sequence[Stationary], index: int) -> bool:
    """Whether a parabola through a neighbour bends the leading growth rate too much."""
    leading, places = np.array([s.growth[0] for s in branch]), np.array([s.place for s in branch])
    lengths = np.append(0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum())
    threes = [slice(i, i + 3) for i in (index - 1, index) if 0 <= i <= len(branch) - 3]
    curvature = max((abs(np.polyfit(lengths[i], leading[i], 2)[0]) for i in threes), default=0)
    gap = curvature * (lengths[index + 1] - lengths[index]) ** 2 / 4
    return bool(
        leading[index] * leading[index + 1] > 0 and _misses(leading[index], leading[index + 1], gap)
    )
