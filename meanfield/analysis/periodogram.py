"""The dominant period of a short, uneven recording with a trend."""

import numpy as np
from numpy.typing import ArrayLike


def polynomials(time: np.ndarray, degree: int) -> np.ndarray:
    """An orthonormal basis, as columns, of the polynomials at these times."""
    scaled = 2 * (time - time.min()) / np.ptp(time) - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(scaled, degree))[0]


def dominant_period(
    time: ArrayLike, values: ArrayLike, *, trend: int = 2, least_share: float = 0.0
) -> float | None:
    """The period of the sine that, with a polynomial of degree `trend`, fits the `values` best.

    This is Lomb and Scargle's periodogram with the trend fitted alongside. Periods from four
    samples to two thirds of the record are tried. The result is `None` if the best is at either
    limit, or if its sine explains less than `least_share` of what the trend leaves.
    """
    thinning = max(1, np.size(time) // 4000)
    time, values = np.asarray(time, float)[::thinning], np.asarray(values, float)[::thinning]
    trends = polynomials(time, trend)
    rest = values - trends @ (trends.T @ values)

    def explained(cycles: float) -> float:
        angle = 2 * np.pi * cycles * time / np.ptp(time)
        waves = np.column_stack([np.cos(angle), np.sin(angle)])
        waves -= trends @ (trends.T @ waves)
        return float(rest @ waves @ np.linalg.lstsq(waves.T @ waves, waves.T @ rest)[0])

    coarse = np.arange(1.5, min(time.size / 4, 400), 0.125)
    best = int(np.argmax([explained(cycles) for cycles in coarse])) if coarse.size else 0
    if not 0 < best < coarse.size - 1 or rest @ rest <= 1e-12 * (values @ values):
        return None
    cycles = max(np.linspace(coarse[best - 1], coarse[best + 1], 201), key=explained)
    return (
        float(np.ptp(time) / cycles) if explained(cycles) >= least_share * (rest @ rest) else None
    )
