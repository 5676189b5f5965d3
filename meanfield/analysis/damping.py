"""The period of a rhythm that fades.

A periodogram compares such a rhythm with a sine that does not fade, and beside a baseline its peak
is then off by a few per cent. So the wave that is fitted here has an envelope.
"""

from typing import NamedTuple

import numpy as np
import scipy

REACH = 0.15
"""The period is looked for within this share of a first guess."""

FADING = (-5.0, 20.0)
"""The range of each of the two coefficients in the envelope's logarithm."""

FEWEST_FOR_HARMONIC = 6
"""With so many samples to a cycle, the wave has a second harmonic too."""


class Damped(NamedTuple):
    period: float
    influence: np.ndarray
    """The period's derivative by each of the values."""
    residuals: np.ndarray


def damped_rhythm(time: np.ndarray, values: np.ndarray, trends: np.ndarray, guess: float) -> Damped:
    """Fit exp(−as − bs²) times a wave of about the period `guess`, where s runs from 0 to 1.

    `trends` are the parts of the baseline, as columns. If no period near the guess fits best, the
    guess is returned, with an infinite influence.
    """
    span = np.ptp(time)
    shares, cycles, trends = (time - time.min()) / span, span / guess, np.linalg.qr(trends)[0]
    harmonics = [1, 2] if time.size > FEWEST_FOR_HARMONIC * cycles else [1]
    rest = values - trends @ (trends.T @ values)
    size = np.linalg.norm(rest)

    def residuals(point: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * point[0] * np.outer(shares, harmonics)
        envelope = np.exp(-shares * (point[1] + point[2] * shares))
        waves = envelope[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
        waves -= trends @ (trends.T @ waves)
        return (rest - waves @ np.linalg.lstsq(waves, rest)[0]) / size

    box = np.transpose([cycles * (1 + REACH * np.array([-1, 1])), FADING, FADING])
    found = scipy.optimize.least_squares(residuals, [cycles, 1, 0], bounds=box, gtol=1e-12)
    if abs(found.x[0] / cycles - 1) > 0.99 * REACH:
        return Damped(guess, np.full(time.size, np.inf), size * found.fun)
    period = float(span / found.x[0])
    influence = np.linalg.pinv(found.jac)[0] * period / found.x[0] / size
    return Damped(period, influence, size * found.fun)
