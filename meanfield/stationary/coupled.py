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
from meanfield.stationary.balance import DensityVectorField, SparseParts, sets_own_size
from meanfield.stationary.system import AtRest, Earlier, Scales, VectorField, flat
from meanfield.terms import Stage
from meanfield.terms.flux_fields import NEWTON_STEPS
from meanfield.terms.jumps import fastest_switch, switching


class CoupledVectorField(VectorField):
    """The `members`' equations side by side. Their states, and their sources, follow in turn."""

    members: Sequence[DensityVectorField]
    size: int = eqx.field(static=True)
    """How many fields the whole model has."""
    fluxes: tuple[int, ...] = eqx.field(static=True)
    """Which of those are fluxes."""
    wiring: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)
    """For each member, which it hears and which it makes."""
    linked: tuple[tuple[str, int], ...] = eqx.field(static=True)
    """The name and the number of each member that cells leave or join."""
    free: bool = eqx.field(static=True)
    """Whether the equations set the size of those. Otherwise it is held, as that of one is."""

    @classmethod
    def of(cls, model: Populations, members: Sequence[DensityVectorField]) -> "CoupledVectorField":
        named, wiring = model.saved_fields(), []
        for part, places in zip(model.parts, model.joined.places, strict=True):
            hears = tuple(named[each.name] for each in part.model.hears)
            wiring.append((hears, tuple(places[own] for own in emitted(part.model))))
        linked = tuple((name, model.populations.index(name)) for name in model.linked)
        free = any(sets_own_size(model.members[name], model) for name in model.linked)
        fluxes = (*flux_places(model),)
        return cls(members, hearing.floors(model).size, fluxes, (*wiring,), linked, free)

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
        rates = self._with_switching(rates, each)
        if self.linked:
            more = fastest_switch(self._stages(each).values())
            common = Scales(
                common.fastest + self._switching_rate(each) + more,
                common.typical + more,
                *common[2:],
            )
        return AtRest(flat(rates), flat(sources), common, [*itertools.chain(*series)])

    def loss_rate(self, state: jax.Array) -> jax.Array:
        """Return that of the only population, or of those between which cells switch."""
        if not self.linked:
            return self.members[0].loss_rate(state)
        each = self._each(self._heard(state, None), state, None)
        rates = self._with_switching([x.rate(own) for x, own, _ in each], each, held=False)
        return -self._total(rates) / self._total(self._states(state))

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
        varying += [None] * bool(self.linked)  # the blocks leave out the switching
        return SparseParts(
            blocks, varying, columns, rows, flat([x.growth_row for x in found])[inputs]
        )

    def _outputs(
        self, heard: jax.Array, state: jax.Array, earlier: Earlier | None
    ) -> tuple[jax.Array, jax.Array]:
        each = self._each(heard, state, earlier)
        rates, sources = zip(*(member.rate_after(*own) for member, *own in each), strict=True)
        return flat(self._with_switching(rates, each)), flat(sources)

    def _with_switching(self, rates: Sequence, each: list[tuple], *, held: bool = True) -> Any:
        """Return `each` member's own `rates` with the jumps between them, and their size `held`."""
        rates, states = list(rates), [own for _, own, _ in each]
        changes = switching(self._stages(each))
        for name, index in self.linked:
            rates[index] += changes[name].ravel()
        if self.linked and held and not self.free:
            size, wanted = self._total(states), self._total([jnp.ones(1)] * len(states))
            growth = self._switching_rate(each) * (1 - size / wanted) - self._total(rates) / size
            for _, index in self.linked:
                rates[index] += growth * states[index]
        return rates

    def _stages(self, each: list[tuple]) -> dict[str, Stage]:
        stages = {}
        for name, index in self.linked:
            member, state, earlier = each[index]
            stages[name] = member.stage(state, member.by_source(earlier))
        return stages

    def _switching_rate(self, each: list[tuple]) -> jax.Array:
        own = ((each[index][0], each[index][1]) for _, index in self.linked)
        typical = sum(member.at_rest(state).scales.typical for member, state in own)
        return jax.lax.stop_gradient(typical + fastest_switch(self._stages(each).values()))

    def _total(self, by_member: Sequence[jax.Array]) -> Any:
        """Return the sum over the linked members, in units of all cells."""
        shares: list[Any] = [member.equation.share for member in self.members]
        return sum(shares[i] * by_member[i].sum() for _, i in self.linked)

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
