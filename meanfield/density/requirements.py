"""Which models have a density, and where that density may go."""

import dataclasses

import numpy as np

from meanfield.backend.tracing import with_fields
from meanfield.equation.equation import Instant
from meanfield.errors import InputError
from meanfield.models import Model, Populations, Variable
from meanfield.models.boundaries import Boundary, Reflecting
from meanfield.models.checks import check_functions, reading_local_fields
from meanfield.models.fields import LocalDensity
from meanfield.population.probing import undefined_beyond
from meanfield.population.roughness import require_continuous
from meanfield.terms import ON_A_GRID, Ability, terms_of


def require_density(model: Model) -> None:
    """Refuse a model that has none."""
    check_functions(model)
    require_continuous(model)
    for term in (term for term in terms_of(model) if not ON_A_GRID & term.abilities):
        usual = f"A density cannot follow {term.description}; use simulate."
        raise InputError(term.refusal(Ability.APPLY) or usual)
    if any(crowded := reading_local_fields(model, "drift", LocalDensity)):
        noisy = Instant(model, np.zeros(()), 1.0).noisy()  # type: ignore[arg-type]
        quiet = [n for n, *has in zip(model.names, crowded, noisy, strict=True) if has == [1, 0]]
        if quiet:
            raise InputError(
                f"The drift of {quiet[0]} reads the local density, which without noise makes "
                f"shocks that no scheme here is built for; give {quiet[0]} a diffusion."
            )


@dataclasses.dataclass(frozen=True)
class _PartlyWalled(Variable):
    closed: tuple[bool, ...] = ()

    @property
    def boundaries(self) -> tuple[Boundary, Boundary]:
        both = zip(super().boundaries, self.closed, strict=True)
        lower, upper = (
            Reflecting() if closed and not boundary.stops_window else boundary
            for boundary, closed in both
        )
        return lower, upper


def walled_where_undefined(model: Model) -> Model:
    """Return the model with a wall at each open end beyond which it gives NaN, as √x does below 0.

    A window must not follow a density's tail there.
    """
    if isinstance(model, Populations):
        walled = [
            v for member in model.members.values() for v in walled_where_undefined(member).variables
        ]
        named = (with_fields(v, name=name) for v, name in zip(walled, model.names, strict=True))
        return with_fields(model, variables=tuple(named))
    if all(variable.is_bounded for variable in model.variables):
        return model
    ends = zip(model.variables, undefined_beyond(model).tolist(), strict=True)
    variables = [
        _PartlyWalled(**vars(v), closed=tuple(closed)) if any(closed) and not v.walls else v
        for v, closed in ends
    ]
    declared = any(field.name == "variables" for field in dataclasses.fields(model))
    return model.replace(variables=tuple(variables)) if declared else model
