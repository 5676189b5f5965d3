"""Refusing a model that the run's floating-point numbers cannot hold."""

import numpy as np

from meanfield.backend import runtime
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.population.probing import TIMES, scattered_states, terms_at

FEWEST_VALUES = 1e4
"""A variable's range must hold about so many distinct numbers in the run's precision."""

ORDINARY = 1e5
"""If no range is longer than this or shorter than its inverse, float32 is not put to the test.

It is, though, if a parameter is beyond the square of this.
"""

SPOILT, MOST_SPOILT = 0.1, 0.5
"""A term is refused if it is off by the first share of itself at the second share of the states."""

LARGEST_DENSITY = 1e30
"""The inverse of a range's volume may be this far from 1, if a run needs the density's values."""


def require_precision(model: Model, dtype: np.dtype, *, densities: bool = False) -> None:
    """Refuse a model that `dtype` would round badly, or that would overflow or underflow in it.

    With `densities`, the values of the whole density must fit too.
    """
    for variable in model.variables:
        size = max(abs(variable.lower), abs(variable.upper))
        if variable.length < FEWEST_VALUES * np.finfo(dtype).eps * size:
            raise InputError(
                f"model.variables.{variable.name} is too narrow for its distance from 0 in "
                f"{dtype}; shift the variable, or use precision=float64."
            )
    decades = np.log10(np.ptp(model.domain, axis=1))
    sizes = [abs(x) for x in model.parameters.values() if isinstance(x, float) and x]
    extreme = np.abs(np.log10([1, *sizes])).max() > 2 * np.log10(ORDINARY)
    if dtype == np.float64 or (np.abs(decades).max() < np.log10(ORDINARY) and not extreme):
        return
    causes = _spoilt_terms(model)
    causes += ["The density"] * bool(densities and abs(decades.sum()) > np.log10(LARGEST_DENSITY))
    if causes:
        raise InputError(
            f"{causes[0]} overflows or underflows in {dtype}; change the units, or use "
            "precision=float64."
        )


def _spoilt_terms(model: Model) -> list[str]:
    """Name the drifts and diffusions whose values in float32 are mostly far from the true ones."""
    points = scattered_states(model, TIMES.size)
    single = np.array(terms_at(model, 0 * TIMES, points))
    with runtime.working_precision("float64"):
        double = np.array(terms_at(model, 0 * TIMES, points))
    with np.errstate(invalid="ignore"):
        wrong = np.isfinite(double) & ~(np.abs(single - double) <= SPOILT * np.abs(double))
    kinds, axes = np.nonzero(wrong.mean(axis=1) > MOST_SPOILT)
    names = ("drift", "diffusion")
    return [f"The {names[k]} of {model.names[i]}" for k, i in zip(kinds, axes, strict=True)]
