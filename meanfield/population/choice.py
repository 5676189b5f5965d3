"""Whether a command that could run either takes the density or the particles."""

import dataclasses
from collections.abc import Sequence

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.population.population import Population
from meanfield.population.probing import has_noise
from meanfield.population.wiring import AllToAll, Autocrine, Custom
from meanfield.terms import ON_A_GRID, Ability, terms_of

DIVERSE_CELLS, NOISY_CELLS = 100, 1000


def chosen_system(
    system: str, models: Sequence[Model], *, network: bool, most_variables: int = 3
) -> str:
    """Return `"density"` or `"particles"`, for a command whose settings range over the `models`.

    `"auto"` takes the density if there is noise, no `network`, and few enough variables; or else
    whichever of the two the model has.
    """
    require_choice("system", system, ("auto", "density", "particles"))
    if system == "density" and network:
        raise InputError(
            "system=density has no single cells, seeds or wiring; use system=particles."
        )
    if system != "auto":
        return system
    abilities = [term.abilities for term in terms_of(models[0])]
    if network or not all(ON_A_GRID & each for each in abilities):
        return "particles"
    if not all(Ability.MOVE in each for each in abilities):
        return "density"
    small = max(models[0].sizes) <= most_variables
    return "density" if small and any(map(has_noise, models)) else "particles"


def with_one_noise(
    population: Population, widest: Model, count: int | None
) -> tuple[Population, bool]:
    """Return the particles that a search runs again and again, and whether they may have noise.

    The `widest` model has each free parameter at its upper bound.
    """
    noisy = has_noise(widest)
    count = count or (NOISY_CELLS if noisy or population.diversity else 1)
    return dataclasses.replace(population, count=count, divided=count > 1), noisy


def without_noise(population: Population) -> Population:
    """Return the population with as many cells as stand for it when nothing is random: one, if they
    are all alike. Of several populations, each has that many.
    """
    population = dataclasses.replace(population, divided=False)
    if population.count is not None or population.tissue or isinstance(population.wiring, Custom):
        return population
    alike = not population.diversity and isinstance(population.wiring, AllToAll | Autocrine)
    return dataclasses.replace(population, count=1 if alike else DIVERSE_CELLS)
