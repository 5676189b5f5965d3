"""The right side of several densities' equations, which hear each other's fields.

At fixed heard fields each density has its own equation, so the Jacobian is block diagonal, but for
one more row and column through each field that is heard.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from meanfield.density import hearing
from meanfield.density.hearing import Source
from meanfield.equation.equation import Held
from meanfield.mesh.grid import Density
from meanfield.models import Populations
from meanfield.population.groups import emitted, flux_places
from meanfield.stationary.balance import DensityVectorField, SparseParts
from meanfield.stationary.system import AtRest, Earlier, Scales, VectorField, flat
from meanfield.terms.flux_fields import NEWTON_STEPS


class CoupledVectorField(VectorField):
    """The `members`' equations side by side. Their states, and their sources, follow in turn."""

    members: Sequence[DensityVectorField]
    size: int = eqx.field(static=True)
    """How many fields the whole model has."""
    fluxes: tuple[int, ...] = eqx.field(static=True)
    """Which of those are fluxes."""
    wiring: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)
    """For each member, which it hears and which it makes."""

    @classmethod
    def of(cls, model: Populations, members: Sequence[DensityVectorField]) -> "CoupledVectorField":
        named, wiring = model.saved_fields(), []
        for part, places in zip(model.parts, model.joined.places, strict=True):
            hears = tuple(named[each.name] for each in part.model.hears)
            wiring.append((hears, tuple(places[own] for own in emitted(part.model))))
        return cls(members, hearing.floors(model).size, (*flux_places(model),), (*wiring,))

    @property
    def crowded(self) -> bool:
        return True  # populations that are alike have eigenvalues that are alike

    @property
    def variable_count(self) -> int:
        return sum(member.variable_count for member in self.members)

    def lags(self) -> jax.Array:
        return flat([member.lags() for member in self.members])

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        return self._outputs(self._heard(state, earlier), state, earlier)

    def at_rest(self, state: jax.Array) -> AtRest:
        each = self._each(self._heard(state, None), state, None)
        rates, sources, scales, series = zip(*(x.at_rest(own) for x, own, _ in each), strict=True)
        fastest, typical, fading, slow = (jnp.stack(rates) for rates in zip(*scales, strict=True))
        common = Scales(fastest.max(), typical.max(), fading.min(), slow.min())
        return AtRest(flat(rates), flat(sources), common, [*itertools.chain(*series)])

    def loss_rate(self, state: jax.Array) -> jax.Array:
        """Return that of the only population, since several that lose cells are refused."""
        (member,) = self.members
        return member.loss_rate(state)

    def moments(self, state: jax.Array) -> jax.Array:
        own = zip(self.members, self._states(state), strict=True)
        return jnp.hstack([member.moments(masses) for member, masses in own])

    def sparse_parts(self, state: jax.Array, earlier: Earlier) -> SparseParts | None:
        heard = self._heard(state, earlier)
        found: list[Any] = [x.sparse_parts(*own) for x, *own in self._each(heard, state, earlier)]
        if any(parts is None for parts in found):
            return None
        sizes = [(math.prod(x.mesh.shape), x.lags().size) for x in self.members]
        # Each has its masses and then its sources; the whole has all masses, and then all sources.
        outputs, inputs = (_order([(n, *[count] * k) for n, count in sizes]) for k in (1, 2))
        columns = jax.scipy.linalg.block_diag(*(parts.columns for parts in found))[outputs]
        rows = jax.scipy.linalg.block_diag(*(parts.rows for parts in found))[:, inputs]
        if (places := np.unique([i for hears, _ in self.wiring for i in hears]).astype(int)).size:
            given, unpacked = ravel_pytree((state, earlier.value, earlier.integral))

            def answer(values: jax.Array) -> jax.Array:
                return jnp.concatenate(self._outputs(heard.at[places].set(values), state, earlier))

            def made(given: jax.Array) -> jax.Array:
                masses, value, integral = unpacked(given)
                return self._heard(masses, Earlier(value, integral, earlier.known))[places]

            columns = jnp.hstack([columns, jax.jacfwd(answer)(heard[places])])
            rows = jnp.vstack([rows, jax.jacrev(made)(given)])
        blocks, varying = ([x for parts in found for x in parts[i]] for i in range(2))
        return SparseParts(
            blocks, varying, columns, rows, flat([x.growth_row for x in found])[inputs]
        )

    def _outputs(
        self, heard: jax.Array, state: jax.Array, earlier: Earlier | None
    ) -> tuple[jax.Array, jax.Array]:
        found = (member.rate_after(*own) for member, *own in self._each(heard, state, earlier))
        rates, sources = zip(*found, strict=True)
        return flat(rates), flat(sources)

    def _heard(self, state: jax.Array, earlier: Earlier | None) -> jax.Array:
        """Return all the means and fluxes that a `state` makes."""
        zeros, sources = jnp.zeros(self.size, state.dtype), []
        for member, masses, past in self._each(zeros, state, earlier):
            density, time = Density(masses.reshape(member.mesh.shape), member.mesh), zeros.sum()
            sources.append(Source.of(member.equation, time, density, (), member.recalled(past)))

        def made(values: jax.Array) -> jax.Array:
            found = zeros
            for source, places in zip(sources, self.wiring, strict=True):
                hears, makes = (np.array(each, int) for each in places)
                found = found.at[makes].set(source.made(values[hears], values[makes]))
            return found

        values, runaway = hearing.solved(self.fluxes, made, zeros, NEWTON_STEPS)
        return jnp.where(runaway, jnp.nan, values)

    def _each(self, heard: jax.Array, state: jax.Array, earlier: Earlier | None) -> list[tuple]:
        """Return each member as it is with these fields, its state, and its `earlier` sources."""
        pasts: list[Any] = [None] * len(self.members)
        if earlier is not None:
            ends = np.cumsum([member.lags().size for member in self.members])[:-1]
            pasts = [*map(Earlier, *(jnp.split(values, ends) for values in earlier))]
        members = [
            dataclasses.replace(
                x, equation=dataclasses.replace(x.equation, heard=Held(heard[np.array(hears, int)]))
            )
            for x, (hears, _) in zip(self.members, self.wiring, strict=True)
        ]
        return list(zip(members, self._states(state), pasts, strict=True))

    def _states(self, state: jax.Array) -> list[jax.Array]:
        return jnp.split(state, np.cumsum([math.prod(x.mesh.shape) for x in self.members])[:-1])


def _order(lengths: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the order that sorts a vector by segment, from the `lengths` of each member's."""
    segments = [np.repeat(np.arange(len(own)), own) for own in lengths]
    return np.argsort(np.concatenate(segments), kind="stable")
