"""The pieces of an equation besides its drift and diffusion, one to a file.

The solvers know none of them by name. They ask `terms_of` a model, and call each term's hooks.
`base.py` lists the hooks, and docs/extending.md builds a new term.
"""

from meanfield.core.refusals import require_kind
from meanfield.errors import InputError
from meanfield.models.base import Model
from meanfield.models.faces import crossable_faces, exit_faces
from meanfield.models.fields import Delay, ExtraField, Flux, LocalDensity
from meanfield.models.processes import Processes
from meanfield.terms.base import ON_A_GRID, Ability, Term
from meanfield.terms.common_noise import CommonNoise
from meanfield.terms.correlation import CorrelatedNoise
from meanfield.terms.crossings import Crossings
from meanfield.terms.delays import Delays
from meanfield.terms.events import Events
from meanfield.terms.exits import Exits
from meanfield.terms.flux_fields import FluxFields
from meanfield.terms.jumps import Jumps
from meanfield.terms.local_density import Crowding
from meanfield.terms.moving_walls import MovingWalls
from meanfield.terms.operators import Operator, Stage, Transfer
from meanfield.terms.singular_kernels import SingularKernels
from meanfield.terms.triggers import Triggers
from meanfield.terms.turnover import Turnover

__all__ = [
    "ON_A_GRID",
    "Ability",
    "Operator",
    "Stage",
    "Term",
    "Transfer",
    "check_terms",
    "lacking",
    "require",
    "special_terms",
    "terms_of",
]


def terms_of(model: Model) -> list[Term]:
    """Return a model's terms, in the order in which they act on a particle after its step.

    A model's `extra_terms` come before its exits, so a cell that they move past a threshold fires,
    and one that rests stays where it is.
    """
    found: list[Term] = []
    if delays := model.extra_fields_of(Delay):
        found.append(Delays(tuple(delays.values())))
    if model.extra_fields_of(LocalDensity):
        found.append(Crowding())
    if model.noise_correlations:
        found.append(CorrelatedNoise())
    found += model.extra_terms
    if own := model.parsed_processes:
        found += _of_processes(model, own)
    if faces := exit_faces(model.variables):
        found.append(Exits(tuple(faces)))
    if model.event_times:
        found.append(Events())
    crossings = Crossings(tuple(crossable_faces(model.variables)), tuple(found))
    if crossings.faces:
        found.append(crossings)
    if model.extra_fields_of(Flux):
        found.append(FluxFields(crossings))
    return found


def _of_processes(model: Model, own: Processes) -> list[Term]:
    found: list[Term] = [Jumps(own.jumps)] if own.jumps else []
    if own.births or own.deaths or own.sources or own.has_turnover:
        parts = model.nested() if model.populations else [model]
        losing = (
            x
            for x in parts[bool(model.populations) :]
            if x.parsed_processes.deaths or x.parsed_processes.has_turnover
        )
        found.append(Turnover(own, any(v.has_exit for x in losing for v in x.variables)))
    found += [CommonNoise()] * bool(own.common) + [SingularKernels()] * bool(own.singular)
    found += [Triggers(own.triggers)] * bool(own.triggers)
    if own.ranges:
        found.append(MovingWalls(any(end.timed for each in own.ranges for end in each.formulas)))
    return found


def special_terms(model: Model) -> list[Term]:
    """Return the terms that change a model's equation, without those that only watch it."""
    return [term for term in terms_of(model) if not isinstance(term, Crossings)]


def lacking(model: Model, needs: Ability) -> list[Term]:
    """Return the terms of a model that lack any of the abilities that a solver `needs`."""
    return [term for term in terms_of(model) if needs not in term.abilities]


def require(model: Model, needs: Ability, message: str) -> None:
    """Refuse a model with a term that lacks what a solver `needs`.

    The term may have its own words for that. Otherwise its description fills the `{}` in `message`.
    """
    for term in lacking(model, needs):
        raise InputError(term.refusal(needs) or message.format(term.description))


def check_terms(model: Model) -> None:
    """Refuse a model whose terms make no sense, such as one with a negative lag."""
    for extra in model.extra_fields:
        require_kind("extra_fields", extra, ExtraField, 'mf.models.Delay(0, "lag")')
    for term in model.extra_terms:
        require_kind("extra_terms", term, Term, "an instance of a subclass of Term")
    names = [term.name for term in terms_of(model)]
    for term in terms_of(model):
        if names.count(term.name) > 1:
            raise InputError(f"Two terms have the name {term.name}; give each a name of its own.")
        term.check(model)
