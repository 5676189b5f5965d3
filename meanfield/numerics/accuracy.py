"""The one estimate of error, from the gap to a coarser answer, and what is said of a large one."""

from typing import Any, NamedTuple

import numpy as np

from meanfield.core.refusals import require_number
from meanfield.errors import InputError

LIMIT = 0.02
"""An `error` above this is warned of."""

MOST = 10.0
"""The `error` of a run whose check diverged."""


COARSER = 1.5
"""The ratio of the spacings of the two grids on which a density's answer is found."""

GAP = 1.3
"""The gap between their answers over the finer one's error: 0.5 at order 1, 1.25 at 2, 4 at 4."""

LEAST_SPREAD = 1e4
"""A variable's spread is at least so many units of its rounding."""

SMALLEST_TOLERANCE = 1e-8


def estimate(fine: Any, coarse: Any, *, scale: Any = 1.0, gap: float = GAP) -> float:
    """Return the error of a `fine` answer, given a `coarse` one, as a share of its `scale`.

    The two are taken to differ by `gap` times that error. Of arrays, it is the largest entry's.
    """
    return float(np.max(np.abs(np.subtract(fine, coarse)) / scale) / gap)


class Moments(NamedTuple):
    """A run's means and standard deviations, by save and variable.

    For a phase, `mean` is the order parameter and `deviation` is 0.
    """

    mean: np.ndarray
    deviation: np.ndarray

    def spread(self, periodic: Any, rounding: float) -> np.ndarray:
        """Return each variable's standard deviation over cells and saves together; 1 for a phase.

        One that never moves has none, so it is at least a little more than the `rounding`.
        """
        spread = np.sqrt(np.mean(self.deviation**2, axis=0) + self.mean.var(axis=0))
        least = (
            LEAST_SPREAD * rounding * np.abs(self.mean).max(axis=0) + np.finfo(float).tiny ** 0.5
        )
        return np.where(periodic, 1, np.maximum(spread, least))


def checked_saves(count: int, most: int) -> np.ndarray:
    """Return the numbers of about `most` of `count` saves: the first few, and then evenly to the
    last.
    """
    return np.union1d(np.arange(min(3, count)), np.arange(count - 1, 0, -max(1, count // most)))


def rounded(error: Any, most: float = MOST) -> float:
    """Return an error to two digits, and no more than the `most`, which also stands for NaN."""
    return float(f"{np.fmin(error, most):.2g}")


def warnings(error: float | None, remedy: str, *, exits: bool = False) -> list[str]:
    if error is None or error <= LIMIT:
        return []
    return [
        f"The error in a mean or a standard deviation is about {error:.0%} of that variable's "
        f"spread{', or that in the survival or a flux is as large' * exits}. Use {remedy}."
    ]


def shortfall(error: float, tolerance: float, cause: str) -> str:
    return f"The error is about {error:.2g}, and tolerance={tolerance:g} was not reached: {cause}."


def require_tolerance(tolerance: float | None, budget: float, *, estimated: bool) -> None:
    require_number("budget", budget, above=0)
    if tolerance is not None:
        require_number("tolerance", tolerance, at_least=SMALLEST_TOLERANCE, at_most=1)
        if not estimated:
            raise InputError("tolerance needs the error to be measured; drop estimate_error=false.")
