"""The one estimate of error, from the gap to a coarser answer, and what is said of a large one."""

import math
from collections.abc import Sequence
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

SAFETY = 1.25
"""An error is stated as this many times what the gap implies, so that it is seldom too small."""

LEAST_ORDER = 0.5
"""Answers that hardly converge, or not at all, are taken to do so at this order."""

STILL, LEAST_SPREAD = 100, 1e4
"""A variable whose spread is under the first number of units of its rounding never moves.

Its errors are then measured against the second.
"""

SMALLEST_TOLERANCE = 1e-8


def estimate(fine: Any, coarse: Any, *, scale: Any = 1.0, gap: float = 1.0) -> float:
    """Return the error of a `fine` answer, given a `coarse` one, as a share of its `scale`.

    The two are taken to differ by `gap` times that error, which by default is `gap_at(2)`. Of
    arrays, it is the largest entry's.
    """
    return float(np.max(np.abs(np.subtract(fine, coarse)) / scale) / gap)


def gap_at(order: float, ratio: float = COARSER, safety: float = SAFETY) -> float:
    """Return the gap between two answers over the first one's error, by Richardson's rule.

    The second has `ratio` times the spacing or the step, and errors go as that to the `order`.
    """
    return abs(ratio**order - 1) / safety


def observed_order(finer: float, coarser: float, most: float, ratio: float = COARSER) -> float:
    """Return the order at which three answers converge, from the two gaps between them.

    It is no more than the `most` that can be believed.
    """
    if not coarser > finer * ratio**LEAST_ORDER:
        return LEAST_ORDER
    return most if coarser >= finer * ratio**most else math.log(coarser / finer, ratio)


def of_the_truth(share: float) -> float:
    """Turn an error that is a `share` of the answer into the most that it can be of the truth."""
    return share / (1 - share) if share < MOST / (1 + MOST) else MOST


class Moments(NamedTuple):
    """A run's means and standard deviations, by save and variable."""

    mean: np.ndarray
    deviation: np.ndarray

    def spread(self, rounding: float) -> np.ndarray:
        """Return each variable's standard deviation over cells and saves together.

        One that never moves has none, so it is given a multiple of its relative `rounding`.
        """
        spread = np.sqrt(np.mean(self.deviation**2, axis=0) + self.mean.var(axis=0))
        unit = rounding * np.abs(self.mean).max(axis=0) + np.finfo(float).tiny ** 0.5
        return np.where(spread > STILL * unit, spread, LEAST_SPREAD * unit)


def checked_saves(count: int, most: int) -> np.ndarray:
    """Return the numbers of about `most` of `count` saves: the first few, and then evenly to the
    last.
    """
    return np.union1d(np.arange(min(3, count)), np.arange(count - 1, 0, -max(1, count // most)))


def rounded(error: Any, most: float = MOST) -> float:
    """Return an error to two digits, and no more than the `most`, which also stands for NaN."""
    return float(f"{np.fmin(error, most):.2g}")


def warnings(error: float | None, remedy: str, variables: Sequence[Any] = ()) -> list[str]:
    """Return a warning if the `error` is large, which says what it covers for these `variables`."""
    if error is None or error <= LIMIT:
        return []
    others = ["a harmonic"] * any(variable.periodic for variable in variables)
    others += ["the survival or a flux"] * any(variable.has_exit for variable in variables)
    also = f", or that in {' or '.join(others)} is as large" * bool(others)
    return [
        f"The error in a mean or a standard deviation is about {error:.0%} of that variable's "
        f"spread{also}. Use {remedy}."
    ]


def shortfall(error: float, tolerance: float, cause: str) -> str:
    return f"The error is about {error:.2g}, and tolerance={tolerance:g} was not reached: {cause}."


def require_tolerance(tolerance: float | None, budget: float, *, estimated: bool) -> None:
    require_number("budget", budget, above=0)
    if tolerance is not None:
        require_number("tolerance", tolerance, at_least=SMALLEST_TOLERANCE, at_most=1)
        if not estimated:
            raise InputError("tolerance needs the error to be measured; drop estimate_error=false.")
