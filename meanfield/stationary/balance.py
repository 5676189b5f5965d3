"""The right side of a density's equation on one mesh, in the form that Newton's method needs.

Given the fields, the equation is linear in the masses: drift and diffusion, plus each term's
operators. So its Jacobian is sparse, but for a row and a column through each field.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from meanfield.density.fields import means_alone, stage_of
from meanfield.density.fluxes import stencil
from meanfield.density.fluxes.generator import Generator
from meanfield.density.nodes import GAUSS_NODES
from meanfield.density.term_step import each_of, operators_at
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density, Mesh
from meanfield.models import Absorbing, Delay, Model
from meanfield.stationary.stored import StoredJacobian
from meanfield.stationary.system import (
    RK4_REACH,
    AtRest,
    Earlier,
    Scales,
    VectorField,
    flat,
    recalling,
    unflat,
)
from meanfield.terms import Operator, Stage, Transfer, special_terms, terms_of
from meanfield.terms.operators import Sparse, beside

FACTORED_AXES = 2
"""With more variables than this, sparse factors would be too large."""

RESTORING = 0.1
"""Where the Jacobian is only applied, mass is restored at this share of the fastest rate."""

SPREADING = 30
"""Diffusion's slow rate is about this many times D over the square of the window's width."""

FADING = 3
"""All but the slowest modes fade within so many of the times that it takes to cross the window."""

SLOWEST = 1e-9
"""The slow rate is taken to be at least this share of the typical one."""


class Balance(NamedTuple):
    """The parts of the right side, which is `change` + `growth` × masses."""

    change: jax.Array
    sources: jax.Array
    growth: jax.Array
    """For each node. It holds the total mass, and is 0 in a stationary state that loses none."""
    totals: jax.Array
    """The mass of each node, with what rests off the grid."""


class Block(NamedTuple):
    """One density's part of a Jacobian, at fixed fields."""

    outflow: stencil.Banded
    """Of drift and diffusion."""
    instant: list[Sparse]
    lagged: list[Sparse]
    """The terms' hops, without a lag and with one. The second give the last of its `sources`."""
    growth: jax.Array
    totals: jax.Array
    sources: jax.Array


class SparseParts(NamedTuple):
    """The derivatives of (rate, sources) by (masses, earlier values, integrals of those)."""

    blocks: list[Block]
    """One for each population."""
    varying_fields: list[None]
    """An entry for each field that varies over the grid. These parts leave those out."""
    columns: jax.Array
    rows: jax.Array
    """Their product is the part that goes through the fields that are single numbers."""
    growth_row: jax.Array
    """The derivative of each entry's own node's `growth`, at fixed fields."""


class DensityVectorField(VectorField):
    """A density's equation, with a term that draws each node's mass back to its weight.

    Conservation of mass gives the Jacobian an eigenvalue of zero. That term moves it far to the
    left, and leaves the stationary states and all other eigenvalues as they are. If cells are
    lost, the survivors are also scaled up as they go, so that their shape can settle.
    """

    equation: Equation
    weights: jax.Array
    mesh: Mesh
    chain: bool = eqx.field(static=True, default=False)
    """Whether the fluxes are those of the implicit scheme, rather than the high-order stencil."""
    free: bool = eqx.field(static=True, default=False)
    """Whether the masses' sum is left to the equation, as it is if crowding or a source sets it."""

    @property
    def members(self) -> list["DensityVectorField"]:
        """The equation of each population, of which there is one."""
        return [self]

    @property
    def crowded(self) -> bool:
        return self._factored or self.weights.size > GAUSS_NODES

    @property
    def variable_count(self) -> int:
        return len(self.mesh.axes)

    def lags(self) -> jax.Array:
        return flat(self._lags())

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        parts = self.by_source(earlier)
        return self._outputs(self.stage(state, parts), parts)

    def at_rest(self, state: jax.Array) -> AtRest:
        stage = self.stage(state, [])
        return AtRest(*self._outputs(stage, []), self._scales(stage), [self._series(stage)])

    def loss_rate(self, state: jax.Array) -> jax.Array:
        """Return the share of the mass that the terms take for good in unit time."""
        return -self._balance(self.stage(state, []), []).change.sum() / state.sum()

    def moments(self, state: jax.Array) -> jax.Array:
        masses, axes = state.reshape(self.mesh.shape), set(range(len(self.mesh.shape)))
        lines = [masses.sum(tuple(axes - {axis})) for axis in self.mesh.axes]
        mean, variance = integrals.mean_and_variance(lines, self.mesh)
        return jnp.stack([mean, jnp.sqrt(jnp.abs(variance))])

    def sparse_parts(self, state: jax.Array, earlier: Earlier) -> SparseParts | None:
        if not self._factored:
            return None
        parts = self.by_source(earlier)
        stage = self.stage(state, parts)
        instant, lagged = self._operators(stage, parts)
        own = [part for operator in instant if (part := operator.sparse()) is not None]
        columns, rows, growth, totals, growth_row = self._coupling(stage, earlier, parts)
        delayed = [transfer.sparse() for transfer in lagged]
        block = Block(self._outflow(stage), own, delayed, growth, totals, earlier.value)
        varying = [None for values in stage.fields.values() if values.ndim]
        return SparseParts([block], varying, columns, rows, growth_row)

    def recalled(self, earlier: Earlier | None) -> Any:
        """Return what the delays give, if the sources had these `earlier` values."""
        return recalling(self._now(), self.by_source(earlier)).recalled

    def stored(self, state: jax.Array) -> StoredJacobian | None:
        if self._factored or special_terms(self.equation.model):
            return None
        stage = self.stage(state, [])
        if any(values.ndim for values in stage.fields.values()):
            return None
        columns, rows, growth, _, growth_row = self._coupling(stage, Earlier(*[state[:0]] * 3), [])
        outflow, growth = self._outflow(stage), jnp.broadcast_to(growth, self.mesh.shape).ravel()
        parts = zip(outflow.diagonals, outflow.offsets, strict=True)
        local = stencil.Banded([-x if k else growth - x for x, k in parts], outflow.offsets)
        restoring = (state * growth_row).reshape(-1, self.weights.size)
        return StoredJacobian(local, [*columns.T], rows, restoring)

    @property
    def _factored(self) -> bool:
        return len(self.mesh.axes) <= FACTORED_AXES

    def _now(self) -> Instant:
        return self.equation.at(jnp.zeros((), self.weights.dtype))

    def stage(self, state: jax.Array, parts: list[Earlier]) -> Stage:
        density = Density(state.reshape(self.mesh.shape), self.mesh)
        return stage_of(recalling(self._now(), parts), density)._replace(stationary=True)

    def _lags(self) -> list[jax.Array]:
        """Return the lags of each delay and then of each transfer, shaped like their sources."""
        model, zeros = self.equation.model, jnp.zeros_like(self.weights, shape=self.mesh.shape)
        if not special_terms(model):
            return []
        delays = model.extra_fields_of(Delay).values()
        lags = [jnp.asarray(model.value_of(delay.lag), zeros.dtype) for delay in delays]
        even = Density(zeros + 1, self.mesh)  # no lag depends on the density
        transfers = self._operators(Stage(self._now(), means_alone(model, *even), even), [])[1]
        return lags + [_lag(each) + beside(zeros, each.face) for each in transfers]

    def by_source(self, earlier: Earlier | None) -> list[Earlier]:
        return [] if earlier is None or not earlier.value.size else unflat(earlier, self._lags())

    def _operators(
        self, stage: Stage, parts: list[Earlier]
    ) -> tuple[list[Operator], list[Transfer]]:
        """Return the operators that act at once, and the transfers that have a lag."""
        instant, lagged = [], []
        for operator in each_of(operators_at(stage)):
            if isinstance(operator, Transfer) and operator.lag is not None:
                lagged.append(operator)
            else:
                instant.append(operator)
        if parts and lagged:
            lagged = [
                dataclasses.replace(transfer, at_once=1 - earlier.known, released=earlier.value)
                for transfer, earlier in zip(lagged, parts[-len(lagged) :], strict=True)
            ]
        return instant, lagged

    def _outflow(self, stage: Stage) -> stencil.Banded:
        """Return the matrix of the net rates at which drift and diffusion empty the cells."""
        if self.chain:
            return stencil.chain_outflow(
                Generator.of(stage.now, stage.fields, self.mesh), self.mesh
            )
        periodic = tuple(variable.periodic for variable in stage.now.model.variables)
        axes = stencil.axis_coefficients(stage.now, stage.fields, self.mesh)
        return stencil.outflow(axes, self.mesh.shape, periodic)

    def _balance(self, stage: Stage, parts: list[Earlier]) -> Balance:
        """Return the terms' part of the right side. Drift and diffusion are left out."""
        masses, model, axes = stage.density.masses, stage.now.model, tuple(self.mesh.axes)
        instant, lagged = self._operators(stage, parts)
        change = jnp.zeros_like(masses) + sum(each.apply(masses) for each in (*instant, *lagged))
        sources, totals = [], masses.sum(axes)
        for delay in model.extra_fields_of(Delay).values():
            source = model.undelayed(delay.source, (), [*stage.fields.values()])
            sources.append(
                source + jnp.zeros_like(source, shape=jnp.shape(model.value_of(delay.lag)))
            )
        for transfer in lagged:
            leaving = transfer.departures(masses)
            resting = leaving * transfer.at_once * _lag(transfer)
            totals += (resting + parts[len(sources)].integral if parts else resting).sum(axes)
            sources.append(leaving)
        scales = self._scales(stage)
        restoring = scales.typical if self._factored else RESTORING * scales.fastest
        growth = lax.stop_gradient(restoring) * (1 - totals / self.weights)
        if self.free:
            growth = 0 * growth
        elif not all(term.conserves_cells for term in terms_of(model)):
            growth -= change.sum() / totals.sum()
        return Balance(change, flat(sources), growth, totals)

    def _outputs(self, stage: Stage, parts: list[Earlier]) -> tuple[jax.Array, jax.Array]:
        """Return the rate and the sources."""
        balance, masses = self._balance(stage, parts), stage.density.masses
        rate = jnp.ravel(balance.change + balance.growth * masses)
        return rate - self._outflow(stage) @ masses.ravel(), balance.sources

    def _coupling(
        self, stage: Stage, earlier: Earlier, parts: list[Earlier]
    ) -> tuple[jax.Array, ...]:
        """Return the `columns`, `rows`, `growth`, `totals` and `growth_row` of the `SparseParts`.

        The `parts` are `earlier`, by source.
        """
        inputs, unpacked = ravel_pytree((stage.density.masses, earlier.value, earlier.integral))
        like = [part.value for part in parts]

        def split(inputs: jax.Array) -> tuple[jax.Array, list[Earlier]]:
            masses, value, integral = unpacked(inputs)
            return masses, unflat(Earlier(value, integral, earlier.known), like)

        def numbers(stage: Stage) -> tuple[dict, dict]:
            single = {name: value for name, value in stage.fields.items() if not value.ndim}
            return single, {name: each.known for name, each in (stage.now.recalled or {}).items()}

        shared, named = ravel_pytree(numbers(stage))

        def outputs(shared: jax.Array) -> jax.Array:
            single, known = named(shared)
            recalled = {
                k: v._replace(known=known[k]) for k, v in (stage.now.recalled or {}).items()
            }
            now, fields = stage.now._replace(recalled=recalled), stage.fields.replaced(single)
            return jnp.concatenate(self._outputs(stage._replace(now=now, fields=fields), parts))

        def growth(inputs: jax.Array) -> tuple[jax.Array, Balance]:
            masses, past = split(inputs)
            found = self._balance(stage._replace(density=Density(masses, self.mesh)), past)
            return found.growth.sum(), found

        growth_row, balance = jax.grad(growth, has_aux=True)(inputs)
        columns = jnp.zeros((stage.density.masses.size + earlier.value.size, 0), inputs.dtype)
        rows = jnp.zeros((0, inputs.size), inputs.dtype)
        if shared.size:
            columns = jax.jacfwd(outputs)(shared)
            rows = jax.jacrev(lambda x: ravel_pytree(numbers(self.stage(*split(x))))[0])(inputs)
        return columns, rows, balance.growth, balance.totals, growth_row

    def _series(self, stage: Stage) -> dict[str, jax.Array]:
        found: dict[str, jax.Array] = {}
        variables, fields = stage.now.model.variables, list(stage.fields.values())
        if saved := stage.now.model.saved_fields().values():
            found["fields"] = jnp.stack([fields[place] for place in saved])
        if self.chain and any(variable.periodic for variable in variables):
            generator = Generator.of(stage.now, stage.fields, self.mesh)
            stage = stage._replace(currents=generator.currents(stage.density.masses, variables))
        for term in terms_of(stage.now.model):
            found |= term.density_series(None, stage)
        return found

    def _scales(self, stage: Stage) -> Scales:
        """Return the rates. All but the fastest are weighted by the masses."""
        weights = jnp.abs(stage.density.masses) / jnp.abs(stage.density.masses).sum()
        axes = stencil.axis_coefficients(stage.now, stage.fields, self.mesh)
        typical = jnp.zeros((), weights.dtype)
        crossing, slow = [], []
        for axis, count in zip(axes, self.mesh.shape, strict=False):
            speed, spreading = jnp.abs(axis.velocity), SPREADING * axis.diffusivity / count
            typical += (weights * (speed + 2 * axis.diffusivity)).sum()
            crossing.append((speed.max() + spreading.max()) / count)
            slow.append((weights * (speed + spreading)).sum() / count)
        operators = each_of(operators_at(stage))
        for operator in operators:
            typical += operator.departures(weights).sum()
        rates = [axis.fastest for axis in axes] + [each.cfl_rate() for each in operators]
        fastest = sum(rates) * (1 + RESTORING / RK4_REACH)
        slowest = jnp.maximum(jnp.stack(slow).min(), SLOWEST * typical)
        return Scales(fastest, typical, jnp.stack(crossing).mean() / FADING, slowest)


def sets_own_size(member: Model, whole: Model) -> bool:
    """Whether a population of a `whole` model has a size at which it settles.

    Without a source or a total to hold it, it grows or fades for ever, and only its shape settles.
    """
    own = member.parsed_processes
    loses = any(isinstance(end, Absorbing) for v in member.variables for end in v.boundaries)
    return bool(own.sources or (whole.parsed_processes.totals and (own.has_turnover or loses)))


def _lag(transfer: Transfer) -> jax.Array:
    return jnp.asarray(transfer.lag)
