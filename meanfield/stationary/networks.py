"""The stationary problem of cells without noise."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.core.shapes import TINY
from meanfield.cycles.shooters import CellShooter
from meanfield.equation.equation import DriftDiffusion
from meanfield.errors import NotConverged
from meanfield.models import Delay
from meanfield.models.base import State
from meanfield.particles.network import Network
from meanfield.population import Population
from meanfield.stationary.delays import Delayed
from meanfield.stationary.linearisation import evaluated
from meanfield.stationary.system import (
    AtRest,
    Earlier,
    Point,
    Scales,
    System,
    VectorField,
    flat,
    real_mode,
    recalling,
    unflat,
)

ONSET = 2e-3
"""The first cycle's amplitude, in lengths of the range."""

POWER_STEPS = 40

FADING_STEPS = 200
"""All but the slowest modes are taken to fade within so many of the fastest time scales."""

NEUTRAL = 100
"""A symmetry's zero eigenvalue may be off by this many times the rounding of the fastest rate."""

SMALL = 1e-2
"""A variable's size counts as at least this share of its range, and it may leave an open one so."""

AT_WALL = 1e-9
"""By this share of its range, rounding may put a cell beyond a wall."""

LEAST_SPREAD = 1e-6
"""The cells' spread counts as at least this share of their mean, so that it has a derivative."""

GUESS_LENGTH, GUESS_SAMPLES, GUESS_TOLERANCE = 10, 400, 1e-4
"""Of the run that gives a first guess. Its length is in the times over which modes fade."""

KICK, RUN_TOLERANCE = 0.05, 1e-7
"""Of a direct run: how far from the stationary state it starts, and its relative error."""

ABSOLUTE = 1e-3
"""A run's absolute tolerance, as a share of its relative one times the state's mean size."""

RUN_POINTS = 24
"""How many points the past has, in a direct run with delays."""


class NetworkVectorField(VectorField):
    """The drift of every cell, in Itô's reading: what is left when the random term is dropped."""

    network: Network
    count: int = eqx.field(static=True)

    @property
    def variable_count(self) -> int:
        return len(self.network.model.variables)

    def lags(self) -> jax.Array:
        return flat(self._lags())

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        cells = list(self._cells(state))
        now = self.network.equation.at(jnp.zeros(()))
        lags = self._lags()
        field, delays = self.network.fields(now.model, cells), now.model.extra_fields_of(Delay)
        now = now if earlier is None else recalling(now, unflat(earlier, lags))
        sources = [
            now.model.undelayed(delay.source, cells, [*field.values()]) for delay in delays.values()
        ]
        return _drift(now.drift_diffusion(cells, field, "ito"), cells), flat(
            [*map(jnp.add, sources, (0 * lag for lag in lags))]
        )

    def _lags(self) -> list[jax.Array]:
        """Return the lag of each delay, in the shape of what it delays."""
        model, found = self.network.model, []
        for delay in model.extra_fields_of(Delay).values():
            own = isinstance(delay.source, str) or self.network.links is not None
            found.append(model.value_of(delay.lag) + jnp.zeros(self.count if own else ()))
        return found

    def moments(self, state: jax.Array) -> jax.Array:
        mean = self._cells(state).mean(axis=1)
        return jnp.stack(
            [mean, jnp.sqrt(self._cells(state).var(axis=1) + (LEAST_SPREAD * mean) ** 2 + TINY)]
        )

    def at_rest(self, state: jax.Array) -> AtRest:
        return AtRest(*self.rate_after(state, None), self._scales(state), [])

    def _scales(self, state: jax.Array) -> Scales:
        """Return rates that all follow from the fastest, which is found by the power method."""

        def power(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            image = jax.jvp(self.rate, (state,), (direction,))[1]
            length = jnp.linalg.norm(image)
            return image / jnp.where(length > 0, length, 1), length

        start = jax.random.normal(jax.random.key(0), state.shape)
        fastest = jax.lax.scan(power, start, length=POWER_STEPS)[1][POWER_STEPS // 2 :].max()
        return Scales(fastest, NEUTRAL * fastest, fastest / FADING_STEPS, fastest / FADING_STEPS)

    def _cells(self, state: jax.Array) -> jax.Array:
        return state.reshape(len(self.network.model.variables), -1)


def _drift(terms: Sequence[DriftDiffusion], cells: State) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(drift, cells[0].shape) for drift, _ in terms])


class NetworkSystem(System):
    """The stationary problem of cells without noise, along a parameter.

    `population(value)` gives the cells at a value of that.
    """

    patience, last_step = 20.0, 1e-5

    def __init__(self, population: Callable[[float], Population], value: float):
        self._population, self._model = population, population(value).model
        self.lengths = np.ptp(self._model.domain, axis=1)
        self._at = functools.lru_cache(4)(self._build)

    def vector_field(self, value: float, frame: Any = None) -> NetworkVectorField:
        return self._at(value)

    def _build(self, value: float) -> NetworkVectorField:
        population = self._population(value)
        return NetworkVectorField(Network.first(population, np.dtype(float)), population.size)

    def guess(self, value: float, number: int) -> Point:
        """Return the mean over a run, which a cycle leaves close to the state that it circles."""
        population = self._population(value)
        model, middle = population.model, jnp.full(1, 0.5)
        start = [model.initial[v.name].draw(middle, v.lower, v.upper) for v in model.variables]
        state = np.repeat(np.concatenate(start), population.size)
        vector_field = self.vector_field(value)
        if not (rate := float(evaluated(vector_field, state).scales.fading)) > 0:
            return Point(value, state)
        path = _path(vector_field, state, GUESS_LENGTH / rate, GUESS_SAMPLES, GUESS_TOLERANCE)
        return Point(value, path[-GUESS_SAMPLES // 4 - 1 :].mean(axis=0))

    def step_length(self, change: np.ndarray, state: np.ndarray) -> float:
        """Return the greatest `change` of any variable, against that variable's own size."""
        moved, size = (np.abs(x).reshape(self.lengths.size, -1).mean(1) for x in (change, state))
        return float((moved / np.maximum(size, SMALL * self.lengths)).max())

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
            np.inf if v.periodic else v.length * (AT_WALL if v.walls else SMALL)
            for v in self._model.variables
        ]
        below = (walls[:, 0] - cells.min(axis=1) > margins).any()
        above = (cells.max(axis=1) - walls[:, 1] > margins) & [
            v.walls for v in self._model.variables
        ]
        return not (below or above.any())

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        kick = real_mode(mode)
        size = KICK * (np.abs(point.state) @ np.abs(kick) / (kick @ kick) or self.lengths.min())
        equation, state = self.vector_field(point.value), point.state + size * kick
        found = evaluated(equation, state, remembering=True)
        units = np.ones(found.lags.size)
        start = Delayed.of(equation, state, found.lags, found.sources, units, RUN_POINTS)
        path = _path(*start, end, samples, RUN_TOLERANCE)[:, : point.state.size]
        cells, variables = path.reshape(samples + 1, len(self.lengths), -1), self._model.variables
        seen = sum(
            weight * variables[axis].observed(jnp.array(cells[:, axis])).real.mean(axis=1)
            for axis, weight in self._model.readouts.items()
        )
        return np.column_stack([cells.mean(axis=2), seen])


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
        atol=tolerance * ABSOLUTE * (np.abs(state).mean() or 1),
    )
    if not found.success:
        raise NotConverged("a direct run diverged")
    return found.y.T
