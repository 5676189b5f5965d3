"""The fields that several densities make together, and what a change in those does to each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core.shapes import Flag, Marginal, Scalar
from meanfield.density.fields import without_fluxes
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density
from meanfield.models import Model
from meanfield.models.checks import mean_counts
from meanfield.models.fields import Fields, Flux
from meanfield.terms import Stage, terms_of
from meanfield.terms.flux_fields import NEGLIGIBLE, RUNAWAY, SOLVED, FluxFields

NEWTON_STEPS = 4
"""For fluxes that act on each other. They are nearly linear, and start from their last values."""


def floors(model: Model) -> np.ndarray:
    """Return the least that each of a model's fields can be: 0 for a flux through an exit."""
    circles = [variable.name for variable in model.variables if variable.periodic]
    exits = [isinstance(x, Flux) and x.variable not in circles for x in model.extra_fields]
    return np.where([False] * sum(mean_counts(model)) + exits, 0, -np.inf)


class Source(NamedTuple):
    """One population at one instant, with the `fields` that do not depend on the others."""

    equation: Equation
    time: Scalar
    recalled: Any
    """What its delays give, if the `equation` does not know."""
    density: Density
    lines: Sequence[Marginal]
    fields: Fields

    @classmethod
    def of(
        cls,
        equation: Equation,
        time: Scalar,
        density: Density,
        lines: Sequence[Marginal] = (),
        recalled: Any = None,
    ) -> "Source":
        source = cls(equation, time, recalled, density, lines, Fields())
        return source._replace(fields=without_fluxes(source.now, density, lines))

    @property
    def now(self) -> Instant:
        now = self.equation.at(self.time)
        return now if self.recalled is None else now._replace(recalled=self.recalled)

    def made(self, heard: jax.Array, own: jax.Array) -> jax.Array:
        """Return the fields that it has `emitted`, given the `heard` ones and its `own`."""
        now = self.now._replace(heard=heard)
        signals = mean_counts(now.model)[0]
        found = [jnp.array([*self.fields.values()][:signals], own.dtype)]
        for term in (term for term in terms_of(now.model) if isinstance(term, FluxFields)):
            found.append(
                term.made(Stage(now, now.hearing(self.fields), self.density), own[signals:])
            )
        return jnp.concatenate(found)

    def effect(self, heard: jax.Array) -> Scalar:
        """Return how far the drift and diffusion differ between two columns of `heard` fields.

        It is a rate, with each variable in units of its spread. They are tried at the mean, and at
        one standard deviation from it along each axis.
        """
        mesh, size = self.density.mesh, len(self.density.mesh.axes)
        mean, variance = integrals.mean_and_variance(list(self.lines), mesh)
        deviation = jnp.sqrt(variance + mesh.spacings**2)
        steps = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)]).astype(
            mean.dtype
        )
        inside = mesh.ends[:, 0] + mesh.spacings / 2, mesh.ends[:, 1] - mesh.spacings / 2
        points = list(jnp.clip(mean + steps * deviation, *inside).T[..., None])
        fields = self.fields.map(jnp.mean)

        def rates(values: jax.Array) -> list[jax.Array]:
            found = self.now._replace(heard=values).drift_diffusion(points, fields)
            drifts = [drift / deviation[axis] for axis, (drift, _) in enumerate(found)]
            noisy = ((D, deviation[axis]) for axis, (_, D) in enumerate(found) if D is not None)
            return drifts + [D / spread / spread for D, spread in noisy]

        gaps = (x[1] - x[0] for x in jax.vmap(rates, 1)(heard))
        return jnp.sqrt(sum(jnp.mean(jnp.where(jnp.isfinite(x), x, 0) ** 2) for x in gaps))


def solved(
    fluxes: Sequence[int],
    made: Callable[[jax.Array], jax.Array],
    guess: jax.Array,
    steps: int = NEWTON_STEPS,
) -> tuple[jax.Array, Flag]:
    """Return the fields that are `made` by cells which hear just those, and whether they run away.

    A mean depends on the densities alone. A flux may depend at once on all fields, through the
    drift and the diffusion at its exit, so the `fluxes`, given by place, are solved for by
    Newton's method.
    """
    places = np.array(fluxes, int)
    means = made(guess)
    if not places.size:
        return means, jnp.zeros((), bool)
    identity = np.eye(places.size, dtype=guess.dtype)

    def answered(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (made(means.at[places].set(values))[places],) * 2

    def newton(values: jax.Array, _: None) -> tuple[jax.Array, tuple]:
        gains, found = jax.jacfwd(answered, has_aux=True)(values)
        return values + jnp.linalg.solve(identity - gains, found - values), (found - values, gains)

    values, (gaps, gains) = lax.scan(newton, guess[places], length=steps)
    unsolved = jnp.abs(gaps[-1]).max() > SOLVED * jnp.abs(values).max() + NEGLIGIBLE
    # The determinant changes its sign where the greatest gain passes that limit.
    runaway = unsolved | (jnp.linalg.det(lax.stop_gradient(identity - gains[-1] / RUNAWAY)) <= 0)
    return means.at[places].set(values), runaway
