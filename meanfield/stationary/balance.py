"""The right side of a density's equation on one mesh, in the form that Newton's method needs."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from meanfield.backend.lowering import materialise
from meanfield.density import correlation, crossing
from meanfield.density.fields import mean_field
from meanfield.density.fluxes import stencil
from meanfield.density.fluxes.generator import Generator
from meanfield.density.methods.implicit.linear import backward_euler
from meanfield.density.nodes import GAUSS_NODES
from meanfield.density.outside import reinjected, resets
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density, Mesh
from meanfield.models import Delay, features
from meanfield.models.base import Field
from meanfield.stationary.system import Earlier, VectorField, flat, recalling, unflat


class Sums(NamedTuple):
    """All that makes the equation nonlinear."""

    field: Field
    masses: jax.Array
    """Of each node."""


class DensityVectorField(VectorField):
    equation: Equation
    weights: jax.Array
    mesh: Mesh
    restoring: jax.Array
    """The rate at which each node's mass returns to its weight.

    Conservation of mass gives the Jacobian an eigenvalue of zero. This term moves it far to the
    left, and leaves the stationary states and all other eigenvalues as they are.
    """
    chain: bool = eqx.field(static=True, default=False)
    """Whether the fluxes are those of the implicit scheme, rather than the high-order stencil."""
    factored: bool = eqx.field(static=True, default=False)

    def rate(self, state: jax.Array) -> jax.Array:
        return (
            self.rate_after(state, None)[0]
            if self._special
            else self._rate(state, self._sums(state))
        )

    @property
    def has_delays(self) -> bool:
        model = self.equation.model
        return bool(features.extras(model, Delay)) or any(
            r.rests for _, r in resets(model).values()
        )

    @property
    def needs_band(self) -> bool:
        few = len(self.mesh.axes) <= 2 or self.weights.size > GAUSS_NODES
        return few and not (self.factored or self.chain or self._special)

    def lags(self) -> jax.Array:
        return flat(self._lags())

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        """With absorbing walls the survivors are scaled up as they go, so that they can settle."""
        model, mesh, lags, now = self.equation.model, self.mesh, self._lags(), self._now()
        density, delays = Density(state.reshape(mesh.shape), mesh), features.extras(model, Delay)
        parts = [] if earlier is None else unflat(earlier, lags)
        now = recalling(now, parts[: len(delays)])
        field, axes = mean_field(now, *density), tuple(mesh.axes)
        sources = [model.undelayed(delay.source, (), field) for delay in delays.values()]
        change = -correlation.net_outflow(correlation.linear_fluxes(now, field, density))
        totals, lost, fired = density.masses.sum(axes), 0 * self.restoring, resets(model)
        gates = zip(
            features.exits(model.variables), crossing.outflows(now, field, density), strict=True
        )
        for number, (gate, outflow) in enumerate(gates):
            change -= crossing.on_grid(outflow, gate, mesh.shape)
            if number not in fired:
                lost += outflow.sum()
                continue
            back, resting = outflow, lags[len(sources)] * outflow
            if parts:
                back, resting, known = parts[len(sources)]
                back += (1 - known) * outflow
            change += reinjected(model, mesh, number, back)
            totals += resting.sum(axes)
            sources.append(outflow)
        growth, inner = self._frozen(Sums(field, totals), now)
        rate = (growth + lost / totals.sum()) * state - inner @ state + jnp.ravel(change)
        return rate, flat([x + 0 * lag for x, lag in zip(sources, lags, strict=True)])

    def flux(self, state: jax.Array) -> jax.Array | None:
        variables, now, field = self.equation.model.variables, self._now(), self._sums(state).field
        if not features.gates(variables):
            return None
        density = Density(state.reshape(self.mesh.shape), self.mesh)
        own = self.generator(state).currents(density.masses, variables) if self.chain else None
        return features.by_end(variables, crossing.fluxes(now, field, density, own))

    def resting(self, state: jax.Array) -> jax.Array:
        """The refractory mass."""
        count = sum(
            lag.size for lag in self._lags()[: len(features.extras(self.equation.model, Delay))]
        )
        return (self.lags() * self.rate_after(state, None)[1])[count:].sum()

    def relaxed(self, state: jax.Array, dt: float) -> jax.Array:
        """After a backward Euler step of the chain, in which mass fires at its present rate."""
        model, density = self.equation.model, Density(state.reshape(self.mesh.shape), self.mesh)
        fired = crossing.outflows(self._now(), self._sums(state).field, density)
        back = sum(reinjected(model, self.mesh, n, fired[n]) for n in resets(model))
        rates = jax.tree.map(lambda rate: dt * rate, self.generator(state))
        periodic = any(variable.periodic for variable in model.variables)
        return backward_euler(rates, density.masses + dt * back, periodic).ravel()

    @property
    def _special(self) -> bool:
        return bool(features.features(self.equation.model))

    def _lags(self) -> list[jax.Array]:
        """Of each delay, and then of each reset, in the shape of what it delays."""
        model = self.equation.model
        zeros = jnp.zeros_like(self.restoring, shape=self.mesh.shape)
        lags = [
            model.value_of(d.lag) + 0 * self.restoring
            for d in features.extras(model, Delay).values()
        ]
        return lags + [
            model.value_of(reset.refractory) + crossing.beside(zeros, gate)
            for gate, reset in resets(model).values()
        ]

    def linearised(self, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The Jacobian is banded, but for a row and a column through each of the `_sums`."""
        sums = self._sums(state)
        if self._special or any(values.ndim for values in sums.field):  # as a kernel's field has
            return super().linearised(state)
        field, shaped = ravel_pytree(sums.field)
        rows = jax.jacrev(lambda masses: ravel_pytree(self._sums(masses).field)[0])(state)
        columns = jax.jacfwd(lambda x: self._rate(state, sums._replace(field=shaped(x))))(field).T
        by_node = (-1, self.weights.size)
        restored = state.reshape(by_node) * self.restoring / self.weights
        growth, outflow, rows, columns, restored = materialise(
            lambda: (*self._frozen(sums), rows, [*columns], restored)
        )

        def product(change: jax.Array) -> jax.Array:
            fields, masses = materialise(
                lambda: (
                    [*(rows @ change)],
                    jnp.ones_like(restored[:, 0]) @ change.reshape(by_node),
                )
            )
            coupled = sum(map(jnp.multiply, fields, columns)) - jnp.ravel(masses * restored)
            return growth * change - outflow @ change + coupled

        return product

    def local_part(self, state: jax.Array) -> stencil.Banded | None:
        if not self.factored:
            return None
        now, mesh, sums = self._now(), self.mesh, self._sums(state)
        outflow = self._frozen(sums)[1]
        if features.exits(now.model.variables):
            outflow += stencil.Banded([self.generator(state).leaving.ravel()], (0,))
        if now.model.noise_correlations:

            def mixed(masses: jax.Array) -> jax.Array:
                fluxes = correlation.linear_fluxes(now, sums.field, Density(masses, mesh))
                return correlation.net_outflow(fluxes)

            outflow += stencil.probed(mixed, mesh)
        return stencil.Banded([-values for values in outflow.diagonals], outflow.offsets)

    def generator(self, state: jax.Array) -> Generator:
        return Generator.of(self._now(), self._sums(state).field, self.mesh)

    def _sums(self, state: jax.Array) -> Sums:
        masses = state.reshape(self.mesh.shape)
        totals = masses.sum(tuple(self.mesh.axes))
        return Sums(mean_field(self._now(), masses, self.mesh), totals)

    def _frozen(self, sums: Sums, now: Instant | None = None) -> tuple[jax.Array, stencil.Banded]:
        """With the `sums` held still the equation is linear: growth, less outflow."""
        periodic = tuple(variable.periodic for variable in self.equation.model.variables)
        now, mesh = now or self._now(), self.mesh
        growth = jnp.broadcast_to(self.restoring * (1 - sums.masses / self.weights), mesh.shape)
        if self.chain:
            return growth.ravel(), stencil.chain_outflow(Generator.of(now, sums.field, mesh), mesh)
        axes = stencil.terms(now, sums.field, mesh)
        return growth.ravel(), stencil.outflow(axes, mesh.shape, periodic)

    def _rate(self, state: jax.Array, sums: Sums) -> jax.Array:
        growth, outflow = self._frozen(sums)
        return growth * state - outflow @ state

    def _now(self) -> Instant:
        return self.equation.at(jnp.zeros_like(self.restoring))

    def moments(self, state: jax.Array) -> jax.Array:
        masses, axes = state.reshape(self.mesh.shape), set(range(len(self.mesh.shape)))
        lines = [masses.sum(tuple(axes - {axis})) for axis in self.mesh.axes]
        mean, variance = integrals.mean_and_variance(lines, self.mesh)
        return jnp.stack([mean, jnp.sqrt(jnp.abs(variance))])

    def scales(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        axes = stencil.terms(self._now(), self._sums(state).field, self.mesh)
        rates = [
            jnp.abs(axis.velocity).max() / count + 30 * axis.diffusivity.max() / count**2
            for axis, count in zip(axes, self.mesh.shape, strict=False)
        ]
        fastest = sum((axis.fastest for axis in axes), self.restoring / 2.7)
        if (
            self._special
        ):  # exits, diagonal hops and a local density each add less than as much again
            fastest *= 2
        return 1 / fastest, 3 / jnp.array(rates).mean()
