"""Where on a branch an eigenvalue crosses the imaginary axis, or the branch turns back."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.errors import NotConverged
from meanfield.numerics import accuracy
from meanfield.stationary.continuation import COSTLY_SIZE, Continuation, Stationary

ROUGH, COSTLY, SHARP = 0.03, 1e-4, 1e-9
"""The share of a bracket to which a crossing is located: before a finer grid, if each state is
costly, and otherwise."""

APART = 1e-3
"""Trials must be this share of a bracket apart to give a slope."""

REPEATED = 1e-3
"""Eigenvalues are copies if they differ by under this share of their growth rate."""

STRADDLE = 0.01
"""A real crossing is approached from this share of the range on each side."""

SECANT_STEPS, SECANT_SHARE, SECANT_FLOOR = 8, 0.3, 1e-3
"""The secant method ends on a step that is under this share of its whole way, or of the range."""


class Bracket(NamedTuple):
    """Two states between which the eigenvalue numbered `mode` crosses, or three round a turn."""

    states: Sequence[Stationary]
    mode: int = 0


class Crossing(NamedTuple):
    """A bifurcation: the state at which the eigenvalue numbered `mode` crosses, and the parameter's
    `value` there.
    """

    state: Stationary
    mode: int
    value: float
    error: float
    slope: float
    """The slope of the eigenvalue's real part against the parameter; NaN where the branch turns."""

    @property
    def period(self) -> float | None:
        frequency = abs(self.state.spectrum.values[self.mode].imag)
        return float(2 * np.pi / frequency) if frequency and not np.isnan(self.slope) else None

    @property
    def kind(self) -> str:
        return "real" if self.period is None else "hopf"


def brackets(branch: Sequence[Stationary]) -> Iterator[Bracket]:
    """Yield each stretch of a `branch` in which it turns back, or an eigenvalue changes sign."""
    strides = np.diff([state.place[-1] for state in branch])
    turns = {int(i) + 1 for i in np.flatnonzero(strides[1:] * strides[:-1] < 0)}
    for i in sorted(turns):
        yield Bracket(branch[i - 1 : i + 2])
    for i, (a, b) in enumerate(itertools.pairwise(branch)):
        for mode, (before, after) in enumerate(zip(a.growing, b.growing, strict=False)):
            frequency = (a if before else b).spectrum.values[mode].imag
            # A pair counts once, and the real eigenvalue that vanishes at a turn not again.
            counts = frequency > 0 or (frequency == 0 and not {i, i + 1} & turns)
            if before != after and counts and not _repeated(a if before else b, mode):
                yield Bracket((a, b), mode)


def _repeated(state: Stationary, mode: int) -> bool:
    """Whether a symmetry makes this eigenvalue a copy of an earlier one."""
    values = state.spectrum.values
    return bool((np.abs(values[:mode] - values[mode]) < REPEATED * values[mode].real).any())


def locate(continuation: Continuation, bracket: Bracket, *, rough: bool) -> Crossing:
    """Return the crossing in a bracket; a `rough` one is to be `sharpened`."""
    if len(bracket.states) == 2:
        return _root(continuation, bracket, rough=rough)
    return _turning_point(continuation, *bracket.states)


def sharpened(finer: Continuation, bracket: Bracket, found: Crossing) -> Crossing:
    """Return the same crossing on a finer mesh."""
    if len(bracket.states) == 2:
        return _refined(finer, found) if found.kind == "hopf" else _straddled(finer, found)
    normal = np.append((bracket.states[2].place - bracket.states[0].place)[:-1], 0)
    points = [finer.newton_correct(finer.system.prolong(s.point), normal) for s in bracket.states]
    better = _turning_point(finer, *map(finer.with_spectrum, points))
    return better._replace(error=max(better.error, _error(better.value, found)))


def _error(value: float, coarse: Crossing) -> float:
    """Return the error of a `value` from the finer grid: all of the way that it has moved."""
    return accuracy.estimate(value, coarse.value, gap=1)


def _root(continuation: Continuation, bracket: Bracket, *, rough: bool) -> Crossing:
    """Return where the bracket's eigenvalue crosses zero, with every trial on one mesh."""
    (a, b), index = bracket
    tried = {0.0: a, 1.0: b}

    def growth(state: Stationary) -> float:
        return state.spectrum.values[index].real

    tolerance = ROUGH if rough else SHARP if a.point.state.size <= COSTLY_SIZE else COSTLY
    share = float(abs(growth(b)) < abs(growth(a)))
    if growth(a) * growth(b) < 0:
        try:
            share = continuation.counting(index + 2).zero(growth, tried, tolerance)
        except NotConverged:  # the Jacobian is singular at a real crossing
            share = min(tried, key=lambda trial: abs(growth(tried[trial])))
            if share in (0, 1) and not rough:
                raise
    state = tried[share]
    other = tried[min((s for s in tried if abs(s - share) > APART), key=lambda s: abs(s - share))]
    slope = (growth(other) - growth(state)) / (other.value - state.value)
    rest = growth(state) / slope
    error = max(tolerance * abs(b.value - a.value), abs(rest))
    return Crossing(state, index, state.value - rest, error, slope)


def _turning_point(
    continuation: Continuation, a: Stationary, b: Stationary, c: Stationary
) -> Crossing:
    """Return the extreme of the parameter near `b`: a fold, or the tip of a pitchfork."""
    normal = np.append((c.place - a.place)[:-1], 0)
    for _ in range(3):
        heights, values = zip(*((normal @ s.place, s.point.value) for s in (a, b, c)), strict=True)
        parabola = np.polynomial.Polynomial.fit(heights, values, 2)
        tip = float(parabola.deriv().roots()[0].real)
        # Not at the tip itself, where another branch may cross.
        gap = (heights[2] - heights[0]) / 8
        a, b, c = (_at_height(continuation, (a, b, c), normal, tip + k * gap) for k in (-1, 0.4, 1))
    heights, values = zip(*((normal @ s.place, s.point.value) for s in (a, b, c)), strict=True)
    final = np.polynomial.Polynomial.fit(heights, values, 2)
    height = float(final.deriv().roots()[0].real)
    value, moments = float(final(height)), [s.moments for s in (a, b, c)]
    b = b._replace(moments=scipy.interpolate.BarycentricInterpolator(heights, moments)(height))
    index = int(np.abs(b.spectrum.values).argmin())
    return Crossing(b, index, value, abs(value - float(parabola(tip))), np.nan)


def _at_height(
    continuation: Continuation, states: Sequence[Stationary], normal: np.ndarray, height: float
) -> Stationary:
    frame = states[1].point.frame
    rows = [np.append(continuation.system.remap(s.point, frame), s.point.value) for s in states]
    guess = scipy.interpolate.BarycentricInterpolator([normal @ s.place for s in states], rows)(
        height
    )
    point = states[1].point._replace(value=float(guess[-1]), state=guess[:-1])
    return continuation.with_spectrum(continuation.newton_correct(point, normal), states[1])


def _straddled(finer: Continuation, crossing: Crossing) -> Crossing:
    """Return a real crossing on a finer mesh, from each side of it.

    At a pitchfork itself, the least asymmetry of the mesh leaves no solution nearby.
    """
    point, gap = (
        finer.system.prolong(crossing.state.point),
        STRADDLE * (finer.span[1] - finer.span[0]),
    )
    values = [finer.inside(crossing.value + side * gap) for side in (-1, 1)]
    states = [
        finer.with_spectrum(finer.newton_correct(point._replace(value=value))) for value in values
    ]
    before, after = (state.spectrum.values[crossing.mode].real for state in states)
    share = before / (before - after)
    value = values[0] + share * (values[1] - values[0])
    moments = states[0].moments + share * (states[1].moments - states[0].moments)
    error = max(_error(value, crossing), STRADDLE * abs(gap))
    return crossing._replace(
        value=value, error=error, state=crossing.state._replace(moments=moments)
    )


def _refined(finer: Continuation, crossing: Crossing) -> Crossing:
    """Return the crossing on a finer mesh, by the secant method.

    Its error is how far it has moved.
    """
    state, value, slope, last = crossing.state, crossing.value, crossing.slope, None
    point, width = finer.system.prolong(state.point), abs(finer.span[1] - finer.span[0])
    for _ in range(SECANT_STEPS):
        point = finer.newton_correct(point._replace(value=finer.inside(value)))
        state = finer.with_spectrum(point, state, crossing.mode + 2)
        growth = state.spectrum.values[crossing.mode].real
        if last is not None and point.value != last[0]:
            slope = (growth - last[1]) / (point.value - last[0])
        value, moved = point.value - growth / slope, abs(growth / slope)
        # The slope is good to a few percent, and so is a step that follows it.
        if moved < max(
            SECANT_SHARE * abs(value - crossing.value), SECANT_FLOOR * width
        ) or point.value == finer.inside(value):
            error = max(_error(value, crossing), moved)
            return Crossing(state, crossing.mode, value, error, slope)
        last = point.value, growth
    raise NotConverged("the finer grid has no bifurcation near it")
