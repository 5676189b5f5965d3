"""Time stepping: a pure step from state to state, and a loop of them that stays on the device."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from meanfield.core.lowering import stored
from meanfield.core.parallel import AXIS
from meanfield.density import window
from meanfield.density.coefficients import face_coefficients
from meanfield.density.fields import mean_field
from meanfield.density.fluxes import Transport
from meanfield.density.grid import Grid, Mesh
from meanfield.density.integrators import INTEGRATORS
from meanfield.density.nodes import at_nodes, slowed
from meanfield.density.scheme import Scheme
from meanfield.models import Model
from meanfield.models.forcing import Forcing

SAFETY = 0.95
"""A step takes this fraction of the positivity bound, which its later stages may find lower."""

LIMIT = 0.99
"""A step is taken again if any stage passes this fraction. The rest is room for rounding."""


class State(NamedTuple):
    """All that the solver carries from one step to the next."""

    masses: jax.Array
    mesh: Mesh
    elapsed: jax.Array
    """Time since the last stop, as a sum and its rounding error, so that short steps add up."""
    ceiling: jax.Array
    """The longest step to try next: infinite until one is rejected, and NaN once none can work."""
    duration: jax.Array
    """The length of the latest step, before it was cut to land on a stop."""
    swept: jax.Array
    """For each axis, the most mass that lay against the window's free ends since the last save."""
    steps: jax.Array
    """Steps in the latest call of `advance`, rejected ones included."""

    def cleared(self, name: str) -> "State":
        """The same state, with `elapsed` or `swept` back at zero."""
        old = getattr(self, name)
        zeros: Any = np.zeros(old.shape, old.dtype)
        return self._replace(**{name: zeros})


class Interval(NamedTuple):
    """The stretch of time up to the next stop, which is a save or a switch of the forcing."""

    start: jax.typing.ArrayLike
    length: jax.typing.ArrayLike
    max_step: jax.typing.ArrayLike
    forcing: Forcing = Forcing()
    nodes: Mapping[str, jax.Array] | None = None
    """The values of diverse parameters."""

    def model_at(self, model: Model, time: jax.Array) -> Model:
        middle, nodes = jnp.asarray(self.length) / 2 + self.start, self.nodes or {}
        return slowed(self.forcing.apply(at_nodes(model, nodes), time, middle), nodes)


def starting(masses: jax.Array, ends: jax.typing.ArrayLike) -> State:
    """The state with the given cell `masses`, which sum to 1, between the given `ends`."""
    dtype = masses.dtype
    return State(
        masses=masses,
        mesh=Mesh(jnp.asarray(ends, dtype), masses.shape),
        elapsed=jnp.zeros(2, dtype),
        ceiling=jnp.full((), jnp.inf, dtype),
        duration=jnp.zeros((), dtype),
        swept=jnp.zeros(np.shape(ends)[0], dtype),
        steps=jnp.zeros((), jnp.int32),
    )


def step(model: Model, state: State, interval: Interval, *, grid: Grid, scheme: Scheme) -> State:
    """One third-order strong-stability-preserving step, as long as positivity allows.

    Each stage is a convex blend of the starting masses and an Euler step, so it is non-negative if
    that Euler step obeys its bound. The first stage sets the step's length. If a later one finds
    that too long, the masses stay as they were and the next call tries a shorter step.
    """
    euler_fraction, stages = INTEGRATORS[scheme.integrator]
    periodic = tuple(variable.periodic for variable in model.variables)
    following = tuple(window.follows(grid, variable) for variable in model.variables)
    now = state.elapsed[0] + interval.start
    remaining = (interval.length - state.elapsed[0]) - state.elapsed[1]

    present = interval.model_at(model, now)
    field = mean_field(present, state.masses, state.mesh)
    end_velocities, window_rate, swept = window.steer(
        present, now, field, state.masses, state.mesh, grid
    )
    coefficients = face_coefficients(present, now, field, state.mesh, end_velocities)
    transport = Transport(state.masses, coefficients, scheme, periodic, following)
    rate = euler_fraction * transport.rate()
    allowed = 1 / jnp.maximum(jnp.maximum(rate / SAFETY, window_rate), 1 / interval.max_step)
    duration = jnp.minimum(jnp.minimum(allowed, state.ceiling), remaining)

    def stage(transport: Transport, weight: float) -> jax.Array:
        moved = transport.euler_step(euler_fraction * duration)
        # Not (1 − w)u + wv: its rounded weights do not sum to 1, and mass would drift.
        return moved if weight == 1 else state.masses + weight * (moved - state.masses)

    for (_, weight), (fraction, _) in itertools.pairwise(stages):
        masses = stored(functools.partial(stage, transport, weight), on_gpu=False)
        time = now + fraction * duration
        present = interval.model_at(model, time)
        mesh = state.mesh.moved(fraction * duration * end_velocities)
        # A GPU sums the field as it writes the masses. The barrier keeps it from fusing two stages.
        masses, field = lax.optimization_barrier((masses, mean_field(present, masses, mesh)))
        coefficients = face_coefficients(present, time, field, mesh, end_velocities)
        transport = Transport(masses, coefficients, scheme, periodic, following)
        rate = jnp.maximum(rate, euler_fraction * transport.rate())
    masses = stage(transport, stages[-1][1])

    accepted = duration * rate <= LIMIT
    shorter = jnp.where(jnp.isfinite(rate), jnp.maximum(SAFETY / rate, duration / 8), duration / 8)
    # It doubles until it is infinite, and so would its derivative.
    ceiling = lax.stop_gradient(jnp.where(accepted, 2 * state.ceiling, shorter))
    hopeless = ~accepted & ~((allowed > 0) & (ceiling > 1e-12 * allowed))
    arrival = jnp.stack([jnp.asarray(interval.length), jnp.zeros_like(duration)])
    elapsed = jnp.where(duration == remaining, arrival, _add(state.elapsed, duration))
    ends = window.within_walls(model, state.mesh.moved(duration * end_velocities).ends)
    return State(
        masses=jnp.where(accepted, masses, state.masses),
        mesh=Mesh(jnp.where(accepted, ends, state.mesh.ends), state.mesh.shape),
        elapsed=jnp.where(accepted, elapsed, state.elapsed),
        ceiling=jnp.where(hopeless, jnp.nan, ceiling),
        duration=jnp.minimum(allowed, state.ceiling),
        swept=jnp.maximum(state.swept, swept),
        steps=state.steps + 1,
    )


def _add(total: jax.Array, term: jax.Array) -> jax.Array:
    """Kahan's compensated sum."""
    term = term + total[1]
    rounded = total[0] + term
    return jnp.stack([rounded, term - (rounded - total[0])])


@functools.partial(jax.jit, static_argnames=("grid", "scheme", "devices"), donate_argnames="state")
def advance(
    model: Model,
    state: State,
    interval: Interval,
    max_steps: jax.typing.ArrayLike,
    *,
    grid: Grid,
    scheme: Scheme,
    devices: jax.sharding.Mesh | None = None,
) -> State:
    """Step until the interval ends, `max_steps` are taken, or no step can work.

    The result does not depend on how an interval is split into calls. `state` is used up. With
    several `devices`, each steps its own slab of the masses.
    """

    def loop(model: Model, state: State, interval: Interval, max_steps: jax.Array) -> State:
        return lax.while_loop(
            lambda now: (
                (now.elapsed[0] < interval.length)
                & (now.steps < max_steps)
                & ~jnp.isnan(now.ceiling)
            ),
            lambda now: step(model, now, interval, grid=grid, scheme=scheme),
            state._replace(steps=jnp.zeros_like(state.steps)),
        )

    if devices is not None:
        whole = PartitionSpec()
        parts = State(PartitionSpec(AXIS), *[whole] * (len(state) - 1))  # type: ignore[arg-type]
        specs = (whole, parts, whole, whole)
        loop = jax.shard_map(loop, mesh=devices, in_specs=specs, out_specs=parts, check_vma=False)
    return loop(model, state, interval, jnp.asarray(max_steps))
