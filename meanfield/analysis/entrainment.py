"""How a rhythm sits against a cycle of known period."""

import numpy as np
from numpy.typing import ArrayLike

from meanfield.analysis.periods import NOISE_FLOOR


def harmonic(time: ArrayLike, values: ArrayLike, period: float) -> np.ndarray:
    """c = ⟨exp(−iωt) u(t)⟩ over the last whole periods, for each column of `values`.

    So u is about its mean plus 2|c| cos(ωt + arg c). It is NaN with less than one period, or
    fewer than three samples to a period.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)
    cycles = np.floor(np.ptp(time) / period + 1e-9) if time.size else 0
    if cycles < 1 or np.diff(time).max() > period / 3:
        return np.full(values.shape[1:], np.nan, complex)
    # The trapezoidal rule, with its first interval cut to where the whole periods begin.
    gaps = np.diff(np.maximum(time, time[-1] - cycles * period))
    weights = (np.append(gaps, 0) + np.append(0, gaps)) / (2 * gaps.sum())
    return (weights * np.exp(-2j * np.pi * time / period)) @ (values - weights @ values)


def fourier_phase(time: ArrayLike, values: ArrayLike, period: float) -> np.ndarray:
    """When the first harmonic peaks, from 0 to `period`; NaN for a signal without one.

    This can rank cells differently from the time of their highest value, if their shapes differ.
    """
    coefficient = harmonic(time, values, period)
    alive = 4 * np.abs(coefficient) > NOISE_FLOOR * np.abs(values).max(axis=0, initial=0)
    return np.where(alive, -np.angle(coefficient) / (2 * np.pi) % 1 * period, np.nan)


def spectral_amplification(
    time: ArrayLike, values: ArrayLike, period: float, level: float
) -> float:
    """Komin's R = 4|⟨exp(−iωt) u⟩|²/L₀²: a squared gain at the light's period, not bounded by 1."""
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
    """The whole days after a shift before each day's Fourier phase stays at its shifted value.

    The phase of the last day before the shift, plus the `delay`, is the goal. The `tolerance` is by
    default a 24th of the period. The result is `None` unless the last two days are both within it.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)

    def phase_on(day: int) -> float:
        start = shift_time + day * period
        # One sample more on each side, for days that do not begin on a sample.
        first = max(0, np.searchsorted(time, start + 1e-9 * period) - 1)
        last = np.searchsorted(time, start + period - 1e-9 * period) + 1
        return float(fourier_phase(time[first:last], values[first:last], period))

    days = int((time[-1] - shift_time) / period + 1e-9)
    gaps = np.array([phase_on(day) for day in range(days)]) - phase_on(-1) - delay
    within = np.abs((gaps + period / 2) % period - period / 2) <= (tolerance or period / 24)
    if days < 2 or not within[-2:].all():
        return None
    return int(np.flatnonzero(~within).max(initial=-1) + 1)


def entrained(time: ArrayLike, values: ArrayLike, period: float) -> float:
    """1 if a signal keeps step with a light of this `period`, and 0 if not; NaN under four cycles.

    It does if from the first cycle to the last its phase against the light stays within 2% of a
    cycle, and its first harmonic at that period is most of its swing. So a rhythm that slips more
    slowly than that counts as entrained, and a longer run narrows the margin.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)
    cycles = int(np.ptp(time) / period + 1e-9)
    if cycles < 4 or not np.isfinite(values).all() or np.median(np.diff(time)) > period / 4:
        return np.nan
    phases = np.arange(64) / 64
    days = np.interp(time[-1] - period * (np.arange(cycles, 0, -1)[:, None] - phases), time, values)
    harmonics = 2 * (days * np.exp(-2j * np.pi * phases)).mean(axis=1)
    slip = np.ptp(np.unwrap(np.angle(harmonics))) / (2 * np.pi)
    return float(slip < 0.02 and np.abs(harmonics).min() > days.std(axis=1).max() / 2)
