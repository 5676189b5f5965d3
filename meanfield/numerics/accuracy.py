"""A run's `error`: how it is measured, and what is said of a large one."""

from typing import Any, NamedTuple

import numpy as np

from meanfield.core.refusals import require_number
from meanfield.errors import InputError

LIMIT = 0.02
"""An `error` above this is warned of."""

MOST = 10.0
"""The `error` of a run whose check diverged."""


class Moments(NamedTuple):
    """By save and variable. For a phase, `mean` is the order parameter and `deviation` is 0."""

    mean: np.ndarray
    deviation: np.ndarray

    def spread(self, periodic: Any, rounding: float) -> np.ndarray:
        """Each variable's standard deviation over cells and saves together; 1 for a phase.

        One that never moves has none, so it is at least a little more than the `rounding`.
        """
        spread = np.sqrt(np.mean(self.deviation**2, axis=0) + self.mean.var(axis=0))
        least = 1e4 * rounding * np.abs(self.mean).max(axis=0) + 1e-300
        return np.where(periodic, 1, np.maximum(spread, least))


def checked_saves(count: int, most: int) -> np.ndarray:
    """The numbers of about `most` of `count` saves: the first few, and then evenly to the last."""
    return np.union1d(np.arange(min(3, count)), np.arange(count - 1, 0, -max(1, count // most)))


def rounded(error: Any) -> float:
    return float(f"{np.fmin(error, MOST):.2g}")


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
        require_number("tolerance", tolerance, at_least=1e-8, at_most=1)
        if not estimated:
            raise InputError("tolerance needs the error to be measured; drop estimate_error=false.")
