"""The period of a short, uneven recording on a baseline."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

NEAR = 4 / 3
"""A rhythm is looked for within this factor of the expected period: 18 to 32 h for a day."""

NEAREST_CUT = 1.35
"""A baseline may take in waves down to so many times the period of a rhythm."""

PLAIN = 0.7
"""A sine that explains this share of what a polynomial leaves is a rhythm beyond doubt."""

CHANCE = 0.05
"""The chance at which noise alone may be taken for a rhythm."""

PERFECT = 0.99
"""A sine that explains this share is a rhythm even if there are only two cycles of it."""

DEPENDENT, FLAT = 1e-8, 1e-12
"""Shares that are only rounding: of a basis's largest singular value, and of a signal's power."""

BATCH = 32
"""So many frequencies are tried at once."""

STEADY_PEAK, SAME_PEAK = 0.08, 0.03
"""Another baseline may move a true period by the first share. Within the second, two agree."""


def baselines(time: np.ndarray, degree: int, slower_than: float | None = None) -> np.ndarray:
    """Return an orthonormal basis for a recording's baseline, as columns.

    It spans the polynomials of this `degree`, and any waves with a period `slower_than` that.
    """
    scaled = (time - time.min()) / np.ptp(time)
    basis = np.polynomial.legendre.legvander(2 * scaled - 1, degree)
    if slower_than is None:
        return np.linalg.qr(basis)[0]
    halves = np.arange(1, min(2 * np.ptp(time) / slower_than, time.size / 3, 400))
    basis = np.hstack([basis, np.cos(np.pi * np.outer(scaled, halves))])
    vectors, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    return vectors[:, sizes > DEPENDENT * sizes[0]]


class Periodogram:
    """Lomb and Scargle's periodogram, with a baseline that is fitted alongside each sine."""

    def __init__(
        self, time: ArrayLike, values: ArrayLike, trend: int, slower_than: float | None = None
    ):
        thinning = max(1, np.size(time) // 4000)
        self._time, values = (np.asarray(x, float)[::thinning] for x in (time, values))
        self._span, self._trends = np.ptp(self._time), baselines(self._time, trend, slower_than)
        self._rest = values - self._trends @ (self._trends.T @ values)
        self._flat = self._rest @ self._rest <= FLAT * (values @ values)

    def peak(self, shortest: float = 0.0, longest: float = np.inf) -> float | None:
        """Return the period that explains most, or `None` if that lies at a limit of the search.

        The search runs from four samples to two thirds of the record.
        """
        most = min(self._time.size / 4, 400, self._span / max(shortest, 1e-300) + 0.25)
        coarse = np.arange(max(1.5, self._span / longest - 0.125), most, 0.125)
        best = int(np.argmax(self._spectrum(coarse))) if coarse.size > 2 else 0
        if not 0 < best < coarse.size - 1 or self._flat:
            return None
        fine = np.linspace(coarse[best - 1], coarse[best + 1], 201)
        cycles = fine[np.argmax(self._spectrum(fine))]
        period = float(self._span / cycles)
        return period if shortest <= period <= longest else None

    def share(self, period: float) -> float:
        """Return the share of what the baseline leaves that a sine of this `period` explains."""
        return (
            0.0 if self._flat else self._explained(self._span / period) / (self._rest @ self._rest)
        )

    def stands_out(self, period: float) -> bool:
        """Whether a sine of this `period` stands out from noise like that of a random walk."""
        cycles = self._span / period
        left = self._rest - self._sine(cycles, self._rest)
        faster = np.linspace(1.25 * cycles, min(4 * cycles, left.size / 2.1), 40)
        powers = [(left @ self._sine(n, left)) * (n / cycles) ** 2 for n in faster]
        freedom = np.ptp(faster)  # so many of those powers are independent
        level = freedom * ((cycles / CHANCE) ** (1 / freedom) - 1) / np.log(2)
        return bool(self._explained(cycles) > level * np.median(powers))

    def _spectrum(self, cycles: np.ndarray) -> np.ndarray:
        """Return what is `_explained` at many evenly spaced numbers of `cycles`."""
        angles, found = 2j * np.pi * self._time / self._span, []
        steps = np.exp(np.outer(cycles[:BATCH] - cycles[0], angles))
        for first in cycles[::BATCH]:
            waves = steps * np.exp(first * angles)
            pairs = np.stack([waves.real, waves.imag], axis=1)
            shared, overlaps = pairs @ self._trends, (pairs @ self._rest)[..., None]
            gram = pairs @ pairs.mT - shared @ shared.mT + FLAT * angles.size * np.eye(2)
            found.append((overlaps * np.linalg.solve(gram, overlaps)).sum(axis=(1, 2)))
        return np.concatenate(found)[: cycles.size]

    def _explained(self, cycles: float) -> float:
        return float(self._rest @ self._sine(cycles, self._rest))

    def _sine(self, cycles: float, values: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * cycles * self._time / self._span
        waves = np.column_stack([np.cos(angle), np.sin(angle)])
        waves -= self._trends @ (self._trends.T @ waves)
        return waves @ np.linalg.lstsq(waves.T @ waves, waves.T @ values)[0]


def dominant_period(
    time: ArrayLike, values: ArrayLike, *, trend: int = 2, least_share: float = 0.0
) -> float | None:
    """Return the period of the sine that, with a polynomial of degree `trend`, fits best.

    It is `None` if that explains less than `least_share` of what the polynomial leaves.
    """
    periodogram = Periodogram(time, values, trend)
    period = periodogram.peak()
    return period if period and periodogram.share(period) >= least_share else None


class Found(NamedTuple):
    period: float | None = None
    slower_than: float | None = None
    """If a polynomial cannot follow the baseline, the shortest wave that must be part of it."""


def rhythm_within(
    time: np.ndarray, values: np.ndarray, trend: int, shortest: float, longest: float
) -> Found:
    """Look in a range of periods for a rhythm that stands out from noise, on any baseline."""
    plain = Periodogram(time, values, trend)
    simple = plain.peak()
    simple = simple if simple and shortest <= simple <= longest else None
    if simple and (plain.share(simple) >= PLAIN or _plain_in_part(time, values, simple)):
        return Found(simple)
    period = Periodogram(time, values, trend, 1.1 * longest).peak(shortest, longest)
    if period is None:
        return Found()
    # What is left of a baseline also makes a peak, but one that moves with the cut.
    closer = Periodogram(time, values, trend, NEAREST_CUT * period)
    again = closer.peak(period / 1.3, 1.15 * period)
    if again is None or abs(again / period - 1) > STEADY_PEAK or not closer.stands_out(again):
        return Found()
    return (
        Found(simple)
        if simple and abs(simple / again - 1) < SAME_PEAK
        else Found(again, 1.5 * again)
    )


def _plain_in_part(time: np.ndarray, values: np.ndarray, period: float) -> bool:
    """Whether some three cycles leave no doubt, as the first of a rhythm that dies away do."""
    starts = np.arange(time.min(), time.max() - 3 * period, period / 2)[:200]
    parts = ((time >= start) & (time < start + 3 * period) for start in starts)
    windows = (Periodogram(time[part], values[part], 2) for part in parts if part.sum() >= 24)
    return any(window.share(period) >= PLAIN for window in windows)


def rhythm_near(time: np.ndarray, values: np.ndarray, trend: int, *expected: float) -> Found:
    """Look for a rhythm near an `expected` period, unless the recording plainly has another."""
    plain = Periodogram(time, values, trend)
    period = plain.peak()
    cycles, share = (np.ptp(time) / period, plain.share(period)) if period else (0, 0)
    if (cycles >= 3 and share >= PLAIN) or (cycles >= 2 and share >= PERFECT):
        return Found(period)
    for centre in expected:
        if (found := rhythm_within(time, values, trend, centre / NEAR, centre * NEAR)).period:
            return found
    if period and cycles >= 4:  # anywhere else, it must show on either kind of baseline
        found = rhythm_within(time, values, trend, period / NEAR, period * NEAR)
        return found if found.period == period else Found()
    return Found()
