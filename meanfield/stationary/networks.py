"""The stationary problem of cells without noise."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.cycles.shooters import CellShooter
from meanfield.equation.equation import Terms
from meanfield.errors import NotConverged
from meanfield.models import Delay, features
from meanfield.models.base import State
from meanfield.particles.network import Network
from meanfield.population import Population
from meanfield.stationary.delays import Delayed
from meanfield.stationary.system import (
    Earlier,
    Point,
    System,
    VectorField,
    flat,
    real_mode,
    recalling,
    unflat,
)

ONSET = 2e-3
"""The first cycle's amplitude, in lengths of the range."""

RUN_POINTS = 24
"""Of the past, in a direct run with delays."""


class NetworkVectorField(VectorField):
    """The drift of every cell, in Itô's reading: what is left when the random term is dropped."""

    network: Network
    count: int = eqx.field(static=True)

    def rate(self, state: jax.Array) -> jax.Array:
        cells = list(self._cells(state))
        return _drift(self.network.terms(jnp.zeros(()), cells, "ito"), cells)

    @property
    def has_delays(self) -> bool:
        return bool(features.extras(self.network.model, Delay))

    def lags(self) -> jax.Array:
        return flat(self._lags())

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        cells = list(self._cells(state))
        now = self.network.equation.at(jnp.zeros(()))
        lags = self._lags()
        field, delays = self.network.field(now.model, cells), features.extras(now.model, Delay)
        now = now if earlier is None else recalling(now, unflat(earlier, lags))
        sources = [now.model.undelayed(delay.source, cells, field) for delay in delays.values()]
        return _drift(now.terms(cells, field, "ito"), cells), flat(
            [*map(jnp.add, sources, (0 * lag for lag in lags))]
        )

    def _lags(self) -> list[jax.Array]:
        """For each delay, in the shape of what it delays."""
        model, found = self.network.model, []
        for delay in features.extras(model, Delay).values():
            own = isinstance(delay.source, str) or self.network.links is not None
            found.append(model.value_of(delay.lag) + jnp.zeros(self.count if own else ()))
        return found

    def moments(self, state: jax.Array) -> jax.Array:
        mean = self._cells(state).mean(axis=1)
        return jnp.stack([mean, jnp.sqrt(self._cells(state).var(axis=1) + 1e-12 * mean**2 + 1e-30)])

    def scales(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        def power(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            image = jax.jvp(self.rate, (state,), (direction,))[1]
            return image / (jnp.linalg.norm(image) + 1e-300), jnp.linalg.norm(image)

        start = jax.random.normal(jax.random.key(0), state.shape)
        step = 1 / jax.lax.scan(power, start, length=40)[1][20:].max()
        return step, 200 * step

    def _cells(self, state: jax.Array) -> jax.Array:
        return state.reshape(len(self.network.model.variables), -1)


def _drift(terms: Sequence[Terms], cells: State) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(drift, cells[0].shape) for drift, _ in terms])


class NetworkSystem(System):
    """`population(value)` gives the cells at a value of the parameter."""

    patience, last_step = 20.0, 1e-5

    def __init__(self, population: Callable[[float], Population], value: float):
        self._population, self._model = population, population(value).model
        self.lengths = np.ptp(self._model.domain, axis=1)
        self.size = self.lengths.sum() * population(value).size
        self._at = functools.lru_cache(4)(self._build)

    def vector_field(self, value: float, frame: Any = None) -> NetworkVectorField:
        return self._at(value)

    def _build(self, value: float) -> NetworkVectorField:
        population = self._population(value)
        return NetworkVectorField(Network.first(population, np.dtype(float)), population.size)

    def guess(self, value: float) -> Point:
        """The mean over time of a run, which a cycle leaves close to the state that it circles."""
        population = self._population(value)
        model, middle = population.model, jnp.full(1, 0.5)
        start = [model.initial[v.name].draw(middle, v.lower, v.upper) for v in model.variables]
        state = np.repeat(np.concatenate(start), population.size)
        vector_field = self.vector_field(value)
        end = 10 * float(jax.jit(NetworkVectorField.scales)(vector_field, state)[1])
        if not np.isfinite(end):
            return Point(value, state)
        return Point(value, _path(vector_field, state, end, 400, 1e-4)[300:].mean(axis=0))

    def shooter(self, value: float) -> CellShooter:
        return CellShooter(self._population, value, None)

    def onset(
        self, shooter: CellShooter, point: Point, mode: np.ndarray, period: float
    ) -> list[np.ndarray]:
        centre, along = shooter.adopted(point.state), shooter.adopted(mode)
        return [centre, centre + ONSET * real_mode(along)]

    def is_physical(self, point: Point) -> bool:
        cells, walls = point.state.reshape(len(self.lengths), -1), self._model.domain
        margins = [
            np.inf if v.periodic else v.length * (1e-9 if v.walls else 1e-2)
            for v in self._model.variables
        ]
        below = (walls[:, 0] - cells.min(axis=1) > margins).any()
        above = (cells.max(axis=1) - walls[:, 1] > margins) & [
            v.walls for v in self._model.variables
        ]
        return not (below or above.any())

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        kick = real_mode(mode)
        size = 0.05 * (np.abs(point.state) @ np.abs(kick) / (kick @ kick) or self.lengths.min())
        start = Delayed.of(self.vector_field(point.value), point.state + size * kick, RUN_POINTS)
        path = _path(*start, end, samples, 1e-7)[:, : point.state.size]
        cells, axis = path.reshape(samples + 1, len(self.lengths), -1), self._model.readout_axis
        seen = self._model.variables[axis].observed(jnp.array(cells[:, axis])).real
        return np.column_stack([cells.mean(axis=2), seen.mean(axis=1)])


def _path(
    vector_field: VectorField, state: np.ndarray, end: float, samples: int, tolerance: float
) -> np.ndarray:
    # With its arrays built in, a call costs a tenth as much; it compiles in less than a run takes.
    rate = jax.jit(lambda u: vector_field.rate(u))
    found = scipy.integrate.solve_ivp(
        lambda _, u: rate(u),
        (0, end),
        state,
        "DOP853",
        np.linspace(0, end, samples + 1),
        rtol=tolerance,
        atol=tolerance * 1e-3 * (np.abs(state).mean() or 1),
    )
    if not found.success:
        raise NotConverged("a direct run diverged")
    return found.y.T
