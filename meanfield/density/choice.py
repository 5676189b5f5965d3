"""Which scheme suits a problem."""

import numpy as np

from meanfield.density.methods import METHODS
from meanfield.density.methods.implicit.scheme import ADVECTIVE
from meanfield.density.problem import Problem
from meanfield.population import Population
from meanfield.population.probing import scattered_rates
from meanfield.terms import lacking

STIFF = 300
"""A run that lasts so many of the drift's fastest time scales suits the implicit scheme."""


def suited_schemes(population: Population, end: float, devices: int) -> list[str]:
    """Return the schemes worth trying for a run to this `end`, with the likeliest first."""
    model, size = population.model, len(population.model.names)
    names = ["fifth" if lacking(model, METHODS["remap"].needs) else "remap"]
    if size <= 2 and devices == 1 and np.isfinite([v.limits for v in model.variables]).all():
        turning, peclet = scattered_rates(model)
        diffusive = size == 1 and peclet < 256 and not population.laws
        stiff = turning * end > STIFF * (1 if peclet < ADVECTIVE else 30)
        # An explicit scheme is only worth its short steps where this one is of first order.
        cheaper = names == ["fifth"] and (size == 1 or peclet < ADVECTIVE)
        names.insert(0 if diffusive or stiff or cheaper else 1, "implicit")
    return [name for name in names if not lacking(model, METHODS[name].needs)]


def sooner(problem: Problem, end: float, devices: int) -> str:
    """Say what would shorten a long run."""
    best = suited_schemes(problem.population, end, devices)[:1]
    if best and best[0] not in ("fifth", problem.scheme.name):
        return f"scheme={best[0]}, whose steps have no limit of stability"
    return "fewer grid.cells; error will say if they are too few"
