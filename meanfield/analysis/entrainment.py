"""How a rhythm sits against a cycle of known period."""

import numpy as np
from numpy.typing import ArrayLike

from meanfield.analysis.periods import NOISE_FLOOR

ROUNDING = 1e-9
"""Times that differ by this share of a period count as the same."""

FEWEST_CYCLES = 4
"""Entrainment is judged over at least so many cycles."""

MOST_SLIP = 0.02
"""The share of a cycle by which an entrained rhythm's phase may wander."""


def harmonic(time: ArrayLike, values: ArrayLike, period: float) -> np.ndarray:
    """Return the Fourier coefficient c = ⟨exp(−iωt) u(t)⟩ of each column u of `values`.

    The mean is taken over the last whole periods.

    So u is about its mean plus 2|c| cos(ωt + arg c). It is NaN with less than one period, or
    fewer than three samples to a period.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)
    cycles = np.floor(np.ptp(time) / period + ROUNDING) if time.size else 0
    if cycles < 1 or np.diff(time).max() > period / 3:
        return np.full(values.shape[1:], np.nan, complex)
    # The trapezoidal rule, with its first interval cut to where the whole periods begin.
    gaps = np.diff(np.maximum(time, time[-1] - cycles * period))
    weights = (np.append(gaps, 0) + np.append(0, gaps)) / (2 * gaps.sum())
    return (weights * np.exp(-2j * np.pi * time / period)) @ (values - weights @ values)


def fourier_phase(time: ArrayLike, values: ArrayLike, period: float) -> np.ndarray:
    """Return when the first harmonic peaks, from 0 to `period`, or NaN if there is none.

    This can rank cells differently from the time of their highest value, if their shapes differ.
    """
    coefficient = harmonic(time, values, period)
    alive = 4 * np.abs(coefficient) > NOISE_FLOOR * np.abs(np.asarray(values)).max(
        axis=0, initial=0
    )
    return np.where(alive, -np.angle(coefficient) / (2 * np.pi) % 1 * period, np.nan)


def spectral_amplification(
    time: ArrayLike, values: ArrayLike, period: float, level: float
) -> float:
    """Return Komin's R = 4|⟨exp(−iωt) u⟩|²/L₀², the squared gain at the light's period.

    L₀ is the light's `level`. R may be over 1.
    """
    return float(4 * np.abs(harmonic(time, values, period)) ** 2 / level**2) if level else np.nan


def days_to_reentrain(
    time: ArrayLike,
    values: ArrayLike,
    *,
    shift_time: float,
    delay: float,
    period: float = 24.0,
    tolerance: float | None = None,
) -> int | None:
    """Return how many whole days after a shift of the light the rhythm takes to follow it.

    The phase of the last day before the shift, plus the `delay`, is the goal. The `tolerance` is by
    default a 24th of the period. The result is `None` unless the last two days are both within it.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)

    def phase_on(day: int) -> float:
        start = shift_time + day * period
        # One sample more on each side, for days that do not begin on a sample.
        first = max(0, np.searchsorted(time, start + ROUNDING * period) - 1)
        last = np.searchsorted(time, start + period - ROUNDING * period) + 1
        return float(fourier_phase(time[first:last], values[first:last], period))

    days = int((time[-1] - shift_time) / period + ROUNDING)
    gaps = np.array([phase_on(day) for day in range(days)]) - phase_on(-1) - delay
    within = np.abs((gaps + period / 2) % period - period / 2) <= (tolerance or period / 24)
    if days < 2 or not within[-2:].all():
        return None
    return int(np.flatnonzero(~within).max(initial=-1) + 1)


def entrained(time: ArrayLike, values: ArrayLike, period: float) -> float:
    """Return 1 if a signal keeps step with a light of this `period`, and 0 if not.

    It is NaN for a signal of under four cycles.

    It does if from the first cycle to the last its phase against the light stays within 2% of a
    cycle, and its first harmonic at that period is most of its swing. So a rhythm that slips more
    slowly than that counts as entrained, and a longer run narrows the margin.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)
    cycles = int(np.ptp(time) / period + ROUNDING)
    if (
        cycles < FEWEST_CYCLES
        or not np.isfinite(values).all()
        or np.median(np.diff(time)) > period / 4
    ):
        return np.nan
    phases = np.arange(64) / 64
    days = np.interp(time[-1] - period * (np.arange(cycles, 0, -1)[:, None] - phases), time, values)
    harmonics = 2 * (days * np.exp(-2j * np.pi * phases)).mean(axis=1)
    slip = np.ptp(np.unwrap(np.angle(harmonics))) / (2 * np.pi)
    return float(slip < MOST_SLIP and np.abs(harmonics).min() > days.std(axis=1).max() / 2)
