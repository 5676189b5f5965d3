"""The solvers' own steps, at a given length, on a state that is one flat vector.

With no step control, the state after one period is a nearly smooth function of the one before.
"""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core.shapes import Ends, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import window
from meanfield.density.controller import SAFETY
from meanfield.density.coupled import CoupledFlow
from meanfield.density.methods import Method
from meanfield.density.stepping import State
from meanfield.density.term_step import TermStep, first_states
from meanfield.equation.equation import Equation
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density, Grid, Mesh
from meanfield.models import Model
from meanfield.particles.integrators import apply_boundary, rk4
from meanfield.particles.network import Network
from meanfield.population.groups import by_population
from meanfield.terms.base import DensityStep

TURN = 0.15
"""The longest step of cells, in time scales of their drift. RK4 then errs by a few in a million."""

STILL = 1e-13
"""Cells that move less than this in a step count as having moved so far."""

MASS_WEIGHT = 0.1
"""Times the root of their number, it scales the masses to weigh about as much as the window."""


class Stepper(eqx.Module):
    """A solver's step at a given length, with the packing of its state into one flat vector."""

    equation: Equation

    @abc.abstractmethod
    def unpacked(self, state: jax.Array) -> Any:
        """Return what the steps carry, from a flat `state`."""

    @abc.abstractmethod
    def packed(self, carried: Any) -> jax.Array: ...

    @abc.abstractmethod
    def step(self, carried: Any, time: Scalar, dt: Scalar) -> tuple[Any, Scalar]:
        """Take one step. Return the outcome, and `dt` over the longest step that the method would
        take.
        """

    @abc.abstractmethod
    def seen(self, carried: Any) -> dict[str, jax.Array]:
        """Return the `mean`, `variance` and `readout`, and what else a result needs."""

    def during(self, time: Scalar, pushes: dict[str, Scalar]) -> Self:
        """Return the stepper between the switches round this `time`, with `pushes` added to some
        parameters.
        """
        model = self.equation.form.with_values(self._pushed(pushes))
        equation = dataclasses.replace(self.equation.over_step(time), form=model)
        return dataclasses.replace(self, equation=equation)

    def _pushed(self, pushes: dict[str, Scalar]) -> dict[str, Any]:
        model = self.equation.form
        return {
            x: model.parameter(x) + push for k, push in pushes.items() for x in model.targets(k)
        }


class CellStepper(Stepper):
    """Steps cells by RK4.

    The flat state holds each variable of each cell, over the length of its range.
    """

    network: Network

    def unpacked(self, state: jax.Array) -> list[jax.Array]:
        variables = self.equation.model.variables
        return [
            x * v.length for x, v in zip(state.reshape(len(variables), -1), variables, strict=True)
        ]

    def packed(self, carried: Sequence[jax.Array]) -> jax.Array:
        variables = self.equation.model.variables
        return jnp.concatenate([x / v.length for x, v in zip(carried, variables, strict=True)])

    def step(self, carried: list[jax.Array], time: Scalar, dt: Scalar) -> tuple[Any, Scalar]:
        network = dataclasses.replace(self.network, equation=self.equation)
        free = rk4(network, time, carried, dt, ())
        before, after = (
            self.packed([f + 0 * carried[0] for f, _ in network.drift_diffusion(time, cells)])
            for cells in (carried, free)
        )
        # How fast the drift changes along the path itself, whatever it does elsewhere in the range.
        rate = jnp.linalg.norm(after - before) / (
            jnp.linalg.norm(self.packed(free) - self.packed(carried)) + STILL
        )
        return apply_boundary(network.model, free), lax.stop_gradient(dt * rate / TURN)

    def seen(self, carried: list[jax.Array]) -> dict[str, jax.Array]:
        model, cells = self.equation.model, jnp.stack(carried)
        own = [model.variables[axis].observed(cells[axis]).real.mean() for axis in model.readouts]
        return {"mean": cells.mean(1), "variance": cells.var(1), **_readouts(model, own)}


def _readouts(model: Model, own: Sequence[Scalar]) -> dict[str, jax.Array]:
    """Return the `readout`, and with it each population's `own` if there are several."""
    pooled = {"readout": jnp.stack(own) @ jnp.array([*model.readouts.values()])}
    return pooled | ({"population_readout": jnp.stack(own)} if model.populations else {})


class DensityStepper(Stepper):
    """Steps a density. The flat state holds the masses and the window's moving ends, scaled to
    weigh about the same.
    """

    ends: Ends
    """The window, as far as it stands still."""
    weights: jax.Array
    """The nodes' weights. Each node's mass is set to its own, or it would add a multiplier of 1."""
    shape: tuple[int, ...] = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    method: Method = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The length of its flat state."""
        return math.prod(self.shape) + 2 * len(self._moving())

    def unpacked(self, state: jax.Array) -> tuple[Density, Any]:
        (density,) = self.densities(state)
        return density, self.method.remember(self.equation, density)

    def densities(self, state: jax.Array) -> list[Density]:
        """Return each population's density, from a flat `state`."""
        size, ends = math.prod(self.shape), self.ends
        masses = jnp.where(state[:size] < 0, 0, state[:size]).reshape(self.shape)
        masses *= self.weights / masses.sum(tuple(range(len(ends))))
        for number, (axis, length) in enumerate(self._moving()):
            ends = ends.at[axis].set(length * state[size + 2 * number : size + 2 * number + 2])
        return [Density(masses, window.within_walls(self.equation.model, Mesh(ends, self.shape)))]

    def packed(self, carried: tuple[Density, Any]) -> jax.Array:
        return self.flat([carried[0]])

    def flat(self, densities: Sequence[Density]) -> jax.Array:
        """Return the flat state that holds each population's density."""
        ((masses, mesh),) = densities
        ends = [mesh.ends[axis] / length for axis, length in self._moving()]
        return jnp.concatenate([MASS_WEIGHT * math.sqrt(masses.size) * masses.ravel(), *ends])

    def step(self, carried: tuple[Density, Any], time: Scalar, dt: Scalar) -> tuple[Any, Scalar]:
        density, equation = carried[0], self.equation
        step = self.method.prepare(equation, *carried, time, self.grid)
        states = first_states(equation.model, density.masses)
        attempt = step.attempt(dt, TermStep(DensityStep(equation, density.mesh, time, dt), states))
        rate = jnp.maximum(attempt.cfl_rate / SAFETY, step.limits.rate)
        strain = jnp.maximum(dt * rate, jnp.cbrt(attempt.error + 0 * dt))
        return (attempt.density, attempt.memory), lax.stop_gradient(strain)

    def seen(self, carried: tuple[Density, Any]) -> dict[str, jax.Array]:
        (masses, mesh), model = carried[0], self.equation.model
        lines, axis = integrals.marginals(masses), model.readout_axis
        mean, variance = integrals.mean_and_variance(lines, mesh)
        readout = model.variables[axis].observed(mesh.centres()[axis].ravel()).real
        found = {"mean": mean, "variance": variance, "readout": lines[axis] @ readout}
        for i, variable in enumerate(model.variables):
            found[f"line_{i}"] = self.method.to_averages(lines[i], (variable.periodic,))
        return found | {"window": mesh.ends}

    def _moving(self) -> list[tuple[int, float]]:
        model = self.equation.model
        return [(i, model.variables[i].length) for i in window.moving_axes(self.grid, model)]


class CoupledStepper(Stepper):
    """Steps several populations' densities. Their flat states follow one another."""

    flow: CoupledFlow
    start: State
    members: Sequence[DensityStepper]

    def densities(self, state: jax.Array) -> list[Density]:
        parts = jnp.split(state, np.cumsum([member.size for member in self.members])[:-1])
        return [x.densities(part)[0] for x, part in zip(self.members, parts, strict=True)]

    def flat(self, densities: Sequence[Density]) -> jax.Array:
        return jnp.concatenate(
            [x.flat([own]) for x, own in zip(self.members, densities, strict=True)]
        )

    def unpacked(self, state: jax.Array) -> State:
        return self.flow.restarted(self.start, self.densities(state))

    def packed(self, carried: State) -> jax.Array:
        return self.flat(by_population(self.flow.groups, carried.density))  # type: ignore[arg-type]

    def step(self, carried: State, time: Scalar, dt: Scalar) -> tuple[Any, Scalar]:
        step = self.flow.prepared(carried, Interval(time, dt))
        attempt, after = step.attempt(dt)
        rate = jnp.maximum(attempt.cfl_rate / SAFETY, step.limits.rate)
        return after, lax.stop_gradient(jnp.maximum(dt * rate, jnp.cbrt(attempt.error + 0 * dt)))

    def seen(self, carried: State) -> dict[str, jax.Array]:
        densities: Any = by_population(self.flow.groups, carried.density)  # type: ignore[arg-type]
        own = [x.seen((density, None)) for x, density in zip(self.members, densities, strict=True)]
        lines = [x[f"line_{axis}"] for x in own for axis in range(len(x["mean"]))]
        found = {k: jnp.concatenate([x[k] for x in own]) for k in ("mean", "variance", "window")}
        found |= {f"line_{axis}": line for axis, line in enumerate(lines)}
        return found | _readouts(self.equation.model, [x["readout"] for x in own])

    def during(self, time: Scalar, pushes: dict[str, Scalar]) -> Self:
        return dataclasses.replace(self, flow=self.flow.with_parameters(self._pushed(pushes)))


def shoot(
    stepper: Stepper, state: jax.Array, spans: jax.Array, steps: Any, pushes: dict[str, jax.Array]
) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Return the state after the `spans`, and a series with a row for each.

    Each span is a start and a length, and is covered in so many `steps`.
    """

    @jax.checkpoint
    def through(carried: Any, row: tuple) -> tuple[Any, dict[str, jax.Array]]:
        (start, length), push, trial = row
        own = stepper.during(start + length / 2, push)
        dt = length / jnp.asarray(steps, length.dtype)

        def step(index: jax.Array, now: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
            after, strain = own.step(now[0], start + index.astype(dt.dtype) * dt, dt)
            return after, jnp.maximum(now[1], strain)

        after, strain = lax.fori_loop(0, steps, step, (carried, 0 * dt))
        if trials:
            informed = carried._replace(forecast=after.forecast.rewound(length))
            after = jax.tree.map(lambda a, b: jnp.where(trial, a, b), informed, after)
        return after, stepper.seen(carried) | {"strain": strain}

    # Populations try the first span once beforehand, to learn how their fields are changing.
    trials = int(isinstance(stepper, CoupledStepper))
    rows = jax.tree.map(lambda x: jnp.concatenate([x[:trials], x]), (spans, pushes))
    marks = np.arange(len(spans) + trials) < trials
    carried, series = lax.scan(through, stepper.unpacked(state), (*rows, marks))
    return stepper.packed(carried), jax.tree.map(lambda x: x[trials:], series)
