"""The flow of a network from state to state, which every driver of particles runs.

Each random number depends on the seed, the replica, the step and the cell alone. A result is
therefore the same however the replicas are batched and the steps split into calls.
"""

import collections
import dataclasses
import functools
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.random import fold_in
from jax.typing import ArrayLike

from meanfield.backend import loops
from meanfield.backend.lowering import folded_in, materialise
from meanfield.core.shapes import Flag, PerCell, Scalar
from meanfield.core.timeline import Switch
from meanfield.equation.paths import GENERATOR
from meanfield.models import Model
from meanfield.models.initial import Normal, Uniform
from meanfield.models.stacked import Stacked
from meanfield.models.table import joint_table
from meanfield.particles import implicit, moves
from meanfield.particles.integrators import INTEGRATORS
from meanfield.particles.moves import KeyOf, State
from meanfield.particles.network import Draw, Network
from meanfield.terms import terms_of
from meanfield.terms.base import Integrator, ParticleStart, ParticleStep

FEW_CELLS = 16

TERM_STREAMS, BRIDGE_STREAMS = 2**19, 2**20
"""Where the numbers begin of the terms' random streams, and of those that halve a step."""


class Interval(NamedTuple):
    """The equal steps from one stop to the next. A run stops at each save and each switch."""

    stop: ArrayLike
    """The number of the stop at its end. The start of the run draws its random numbers under 0."""
    steps: ArrayLike
    start: ArrayLike
    dt: ArrayLike
    middle: ArrayLike
    after_save: ArrayLike = False
    switch: Switch | None = None
    skipped: ArrayLike | None = None
    """If it is the later part of an interval that was cut, the steps before it."""

    def numbered(self, index: jax.Array) -> jax.Array:
        """Return the number under which the step with this `index` draws its random numbers."""
        return index if self.skipped is None else index + self.skipped

    @property
    def end(self) -> Any:
        return self.middle + (self.middle - self.start)  # type: ignore[operator]


class Flow(eqx.Module):
    """A network with its integrator: all that is needed to take a step.

    Each method follows one replica, whose random `key` it is given.
    """

    network: Network
    count: int = eqx.field(static=True)
    integrator: str = eqx.field(static=True)
    halved: Flag | None = None
    """For a pair of runs on one Brownian path, whether this is the one with half steps."""
    block: int = eqx.field(static=True, default=1)
    """See `loops.repeat`."""
    slots: int = eqx.field(static=True, default=0)
    """How many samples of the past are kept for delays."""
    salt: ArrayLike | None = None
    """Its number among several populations, which gives it random numbers of its own."""

    @property
    def effort(self) -> str:
        """How hard XLA should optimise.

        This must not depend on the run's length, or a resumed run would round differently.
        """
        return "modest" if self.count <= FEW_CELLS else "full"

    @property
    def method(self) -> Integrator:
        if self.integrator == "implicit":
            return Integrator(functools.partial(implicit.step, halved=self.halved), smooth=False)
        return Integrator(INTEGRATORS[self.integrator], smooth=self.integrator == "rk4")

    @property
    def fewest(self) -> int:
        """The cells in the smallest population."""
        return self.count

    @property
    def stacked(self) -> bool:
        return isinstance(self.network.model, Stacked)

    def by_variable(self, state: State) -> Any:
        """Return the cells of a network or a batch, with the variables along a leading axis."""
        xp = state.cells[0].__array_namespace__()
        return xp.moveaxis(state.cells[0], -2, 0) if self.stacked else xp.stack(state.cells)

    def drawn(self, draw: Draw) -> Self:
        """Return the flow of one replica."""
        return dataclasses.replace(self, network=self.network.drawn(draw))

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Return the flow with a caller's `values`, which may be traced."""
        equation = self.network.equation.with_parameters(values)
        return eqx.tree_at(lambda flow: flow.network.equation, self, equation)

    def by_group(self, function: Callable[..., Any], *own: Any, axis: int = 0) -> Any:
        """Return `function(flow, *own)`; or for several populations, a list of that by group.

        The populations of a group lie along an `axis` of each array.
        """
        return function(self, *own)

    def by_population(self, found: Any, axis: int = 0) -> list[Any]:
        """Return each population's part of what was `found` by group."""
        return [found]

    def _own(self, key: jax.Array) -> jax.Array:
        if self.salt is None:
            return key
        return jax.random.wrap_key_data(jax.random.key_data(key) ^ self.salt, impl=GENERATOR)

    def start(self, key: jax.Array) -> State:
        """Return the state at time 0, with each cell drawn independently from the model's start."""
        model, count, shared, key = self.network.model, self.count, key, fold_in(self._own(key), 0)
        levels = materialise(lambda: jax.random.uniform(key, (len(model.variables), count)))
        if table := joint_table(model.initial, model.names):
            cells = table.draw(key, count, model.domain)
            cells = [jnp.stack(cells)] if self.stacked else cells
        elif self.stacked:
            cells = [_drawn_together(model, levels)]
        else:
            laws = zip(model.variables, levels, strict=True)
            cells = [model.initial[v.name].draw(level, v.lower, v.upper) for v, level in laws]
        fluctuations = enumerate(self.network.fluctuations.items())
        zero = jnp.zeros((), levels.dtype)
        etas = {
            name: f.shared(shared, name, zero)[None] if f.common else f.draw(fold_in(key, i), count)
            for i, (name, f) in fluctuations
        }
        wired = self.network.links is not None
        start = ParticleStart(model, jnp.zeros(count, levels.dtype), wired, self.slots, key)
        terms = {term.name: term.start_particles(start) for term in terms_of(model)}
        return State(cells, etas, terms)

    def first_move(self, state: State) -> Any:
        """Return the `state` once the terms have acted at time 0, with each cell's own values."""
        return self.by_group(lambda flow, own: moves.first_move(own, flow.network), state)

    def step(self, state: State, interval: Interval, index: jax.Array, key: jax.Array) -> State:
        """Take the step that has this `index` in its `interval`."""
        key_of = self.keys_of_terms(interval, index, key)
        state, step = moves.before_move(*self.begun(state, interval, index, key), key_of)
        state, step = moves.half_step(state, step, first=True)
        moved = self.method.move(step.network, step.time, step.start, step.dt, step.noise)
        state, step = moves.interrupted(state, step._replace(cells=moved), self.method)
        return moves.after_move(*moves.half_step(state, step, first=False), key_of)

    def time_of(self, interval: Interval, index: jax.Array) -> Scalar:
        return index.astype(jnp.result_type(interval.dt)) * interval.dt + interval.start

    def keys_of_terms(self, interval: Interval, index: jax.Array, key: jax.Array) -> KeyOf:
        index = interval.numbered(index)
        return lambda stream: folded_in(self._own(key), interval.stop, index, TERM_STREAMS + stream)

    def begun(
        self, state: State, interval: Interval, index: jax.Array, key: jax.Array
    ) -> tuple[State, ParticleStep]:
        """Draw a step's random numbers, and return it as the terms first see it."""
        network, cells, before = self.network, state.cells, state.fluctuations
        shared, key = key, self._own(key)
        whole = index if self.halved is None else jnp.where(self.halved, index // 2, index)
        time = self.time_of(interval, index)
        terms = jax.eval_shape(network.drift_diffusion, time, cells)
        noisy = [i for i, (_, D) in enumerate(terms) if D is not None and self.integrator != "rk4"]
        if self.stacked and noisy:
            noisy = network.model.noisy_axes  # type: ignore[attr-defined]
        shape = () if network.common_noise else (self.count,)

        def normal(numbers: Sequence[int], shape: tuple[int, ...]) -> jax.Array:
            """All streams at once, so that the generator is compiled once."""
            bridges = [] if self.halved is None else [BRIDGE_STREAMS + number for number in numbers]
            streams = jax.vmap(
                lambda n: jax.random.normal(
                    folded_in(key, interval.stop, interval.numbered(whole), n), shape
                )
            )(np.array([*numbers, *bridges], np.int32))
            found, bridge = streams[: len(numbers)], streams[len(numbers) :]
            if self.halved is None:
                return found
            half = (found + jnp.where(index % 2 == 0, bridge, -bridge)) * 0.5**0.5
            return jnp.where(self.halved, half, found)

        def draw() -> tuple[jax.Array | None, dict[str, PerCell]]:
            drawn = normal(noisy, shape) if noisy else None
            coloured = {
                name: each.shared(shared, name, time + interval.dt)[None]
                if each.common
                else each.relax(
                    before[name], interval.dt, each.sd * normal([i], before[name].shape)[0]
                )
                for i, (name, each) in enumerate(
                    network.fluctuations.items(), len(network.model.names)
                )
            }
            return drawn, coloured

        # Unless it is stored, a CPU draws the noise again for each reading.
        drawn, after = materialise(draw, on_gpu=False)
        noise: list[Any] = [None] * len(cells)
        if drawn is not None and self.stacked:  # a variable without noise may take any row
            rows = np.searchsorted(noisy, range(len(cells[0]))) % len(noisy)
            noise = [drawn.reshape(len(noisy), -1)[rows]]
        elif drawn is not None:
            noise = [drawn[noisy.index(i)] if i in noisy else None for i in range(len(cells))]
        halfway = {name: (eta + before[name]) / 2 for name, eta in after.items()}
        reach = jnp.subtract(interval.middle, interval.start)
        equation = network.equation.over_step(interval.middle, halfway, reach, interval.switch)
        equation = equation.along_paths(time, interval.dt)
        network = dataclasses.replace(network, equation=equation)
        first, no_key = (index == 0) & interval.after_save, typing.cast(Any, None)
        step = ParticleStep(
            network, time, jnp.asarray(interval.dt), cells, cells, cells, noise, no_key, first
        )
        return state._replace(fluctuations=after), step

    def advance(self, state: State, interval: Interval, first: ArrayLike, key: jax.Array) -> State:
        """Take the interval's steps from the one numbered `first`."""
        return loops.repeat(
            lambda now: now[0] < interval.steps,
            lambda now: (now[0] + 1, self.step(now[1], interval, now[0], key)),
            (jnp.asarray(first, jnp.int32), state),
            self.block,
        )[1]


def _drawn_together(model: Model, levels: jax.Array) -> jax.Array:
    """Return the start of a large model, with code for each kind of law rather than for each
    variable.
    """
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    laws, cells = [model.initial[name] for name in model.names], levels
    for axis, law in enumerate(laws):
        groups[type(law) if type(law) in (Normal, Uniform) else axis].append(axis)
    for axes in map(np.array, groups.values()):
        law, ends = laws[axes[0]], model.domain[axes[0]].tolist()
        if axes.size > 1:
            law = jax.tree.map(lambda *each: jnp.stack(each)[:, None], *(laws[i] for i in axes))
            ends = model.domain[axes].T[..., None].astype(levels.dtype)
        cells = cells.at[axes].set(law.draw(levels[axes], *ends))
    return cells


def replica_keys(seed: ArrayLike, replicas: ArrayLike) -> jax.Array:
    key = jax.random.key(seed, impl=GENERATOR)
    return jax.vmap(functools.partial(fold_in, key))(replicas)


def start(flow: Flow, draws: Draw, keys: jax.Array) -> State:
    """Return the first state of a batch of replicas, which lie along a leading axis."""
    return jax.vmap(lambda draw, key: flow.drawn(draw).first_move(flow.start(key)))(draws, keys)


def advance(
    flow: Flow, draws: Draw, keys: jax.Array, batch: State, interval: Interval, first: ArrayLike
) -> State:
    """Take a `batch` of replicas through an `interval`, from the step numbered `first`."""

    def replica(draw: Draw, key: jax.Array, state: State) -> State:
        return flow.drawn(draw).advance(state, interval, first, key)

    return jax.vmap(replica)(draws, keys, batch)
