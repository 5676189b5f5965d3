"""Which scheme suits a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from meanfield.core.refusals import require_choice
from meanfield.density.methods import METHODS, Method, from_description
from meanfield.density.methods.implicit.scheme import ADVECTIVE, STEP_ERRORS
from meanfield.density.problem import Problem
from meanfield.models import Delay
from meanfield.population import Population
from meanfield.population.probing import scattered_rates
from meanfield.terms import lacking

AUTO = "auto"

STIFF = 300
"""A run that lasts so many of the drift's fastest time scales suits the implicit scheme."""

CAREFUL = STEP_ERRORS[1] / 10
"""The implicit scheme's `step_error` when it is chosen for one variable, where steps cost little.

The scheme's default is ten times this. With that, the mean of a bistable model can be off by 1.5%.
"""


def chosen_scheme(
    scheme: Method | str,
    populations: Sequence[Population],
    end: float,
    devices: int = 1,
    earlier: Mapping[str, Any] | None = None,
) -> Method:
    """Return the method that a command's `scheme` stands for, in runs of these `populations`.

    `"auto"` is the likeliest of the `suited_schemes`, and the implicit one if any run calls for it.
    A run that resumes keeps its `earlier` scheme, as that is described in its settings.
    """
    if not isinstance(scheme, Method):
        require_choice("scheme", scheme, [*METHODS, AUTO])
    if scheme != AUTO:
        return Method.named(scheme)
    if earlier:
        return from_description(earlier)
    names = [name for each in populations for name in suited_schemes(each, end, devices)[:1]]
    if "implicit" in names:
        careful = max(populations[0].model.sizes) == 1
        return Method.named("implicit", step_error=CAREFUL if careful else None)
    # If none can follow the model, the refusal of any will say why.
    return METHODS[next(iter(names), "fifth")]


def suited_schemes(population: Population, end: float, devices: int) -> list[str]:
    """Return the schemes worth trying for a run to this `end`, with the likeliest first."""
    model, size = population.model, max(population.model.sizes)
    names = ["fifth" if lacking(model, METHODS["remap"].needs) else "remap"]
    if size <= 2 and devices == 1 and all(v.is_bounded for v in model.variables):
        turning, peclet = scattered_rates(model)
        diffusive = size == 1 and peclet < 256 and not population.laws
        stiff = turning * end > STIFF * (1 if peclet < ADVECTIVE else 30)
        # An explicit scheme is only worth its short steps where this one is of first order.
        cheaper = names == ["fifth"] and (size == 1 or peclet < ADVECTIVE)
        # Round a circle, or with a delay, the mass may swing for ever, and long steps would lag.
        settles = not (model.extra_fields_of(Delay) or any(v.periodic for v in model.variables))
        names.insert(0 if stiff or (settles and (diffusive or cheaper)) else 1, "implicit")
        if model.parsed_processes.jumps and peclet > ADVECTIVE and not stiff:
            names.remove("implicit")  # with no diffusion to speak of, it is of first order
    return [name for name in names if not lacking(model, METHODS[name].needs)]


def sooner(problem: Problem, end: float, devices: int) -> str:
    """Say what would shorten a long run."""
    best = suited_schemes(problem.population, end, devices)[:1]
    if best and best[0] not in ("fifth", problem.scheme.name):
        return f"scheme={best[0]}, whose steps have no limit of stability"
    return "fewer grid.cells; error will say if they are too few"
