"""The moving window: where the mesh's ends start, and how they follow the density.

Any motion of the ends gives a conservative, positive and consistent scheme. These rules only decide
how well the cells are spent. They contain no time scale but the model's own.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core import lowering
from meanfield.density.fields import sampled
from meanfield.density.grid import Grid, Mesh
from meanfield.density.integrals import expectation, marginals, moments
from meanfield.density.slabs import peak
from meanfield.models import Model, Variable
from meanfield.models.base import Field

AGILITY = 30.0
"""The ends trail their targets by about the window's width over this number, at most."""


def follows(grid: Grid, variable: Variable) -> bool:
    """Whether the window moves along this variable's axis."""
    return grid.window == "moving" and not variable.periodic


def initial_ends(model: Model, grid: Grid) -> np.ndarray:
    """The ends of a window that holds the model's initial density."""
    ends = model.domain
    for axis, variable in enumerate(model.variables):
        if follows(grid, variable):
            span = jnp.array(model.initial[variable.name].span(grid.tail_for(grid.shape)), float)
            ends[axis] = confine(span, variable, grid)
    return ends


def steer(
    model: Model, time: jax.Array, field: Field, masses: jax.Array, mesh: Mesh, grid: Grid
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Choose the ends' velocities for the next step.

    The window travels with the drift at the density's mean, and each end relaxes towards the
    density's tail on its side.

    Returns:
        The ends' velocities; a rate such that they stay within the domain for a time of 1/rate;
        and for each axis, the mass that lies against ends that are not walls.
    """
    velocities = jnp.zeros_like(mesh.ends)
    rates = swept = jnp.zeros_like(mesh.ends[:, 0])
    axes = [axis for axis, variable in enumerate(model.variables) if follows(grid, variable)]
    if not axes:
        return velocities, rates.max(), swept

    lines, field = marginals(masses), sampled(field, mesh)
    tail = grid.tail_for(mesh.shape[: len(mesh.axes)])
    means = [mesh.ends[i, 0] + mesh.spacing(i) * moments(lines[i])[0] for i in mesh.axes]
    travel = model.drift(time, means, [expectation(masses, f) if f.ndim else f for f in field])
    drift = model.drift(time, mesh.centres(), field)
    diffusion = model.diffusion(time, mesh.centres(), field)
    for axis in axes:
        variable, ends = model.variables[axis], mesh.ends[axis]
        speed = jnp.asarray(travel[axis], ends.dtype)
        if speed.ndim:  # it differs between the nodes
            speed = (speed * lines[-1]).sum()
        rate = _relaxation_rate(speed, drift[axis], diffusion[axis], ends, variable)
        target = ends[0] + mesh.spacing(axis) * _tails(lines[axis], tail)
        goal = confine(target + speed / jnp.where(rate > 0, rate, 1), variable, grid)
        velocities = velocities.at[axis].set(rate * (goal - ends))
        rates = rates.at[axis].set(rate)
        swept = swept.at[axis].set(_swept_mass(lines[axis], ends, variable))
    return velocities, lowering.peak(rates), swept


def within_walls(model: Model, ends: jax.Array) -> jax.Array:
    """Undo the rounding that can carry an end just past its wall."""
    walls = jnp.array(model.domain, ends.dtype)
    return jnp.clip(ends, walls[:, :1], walls[:, 1:])


def _tails(weights: jax.Array, tail: float) -> jax.Array:
    """Positions, in cells, beyond each of which lies at most the mass `tail`.

    This is Chernoff's bound, P(z > a) ≤ E[exp(tilt·(z − a))]. It covers a skewed tail or a small
    second hump, and unlike a quantile it is smooth and can point beyond the present ends. At twice
    the tilt that suits a Gaussian, the ends settle close to the quantile.
    """
    mean, variance = moments(weights)
    deviation = jnp.sqrt(variance + 1 / 12)
    tilt = 2 * math.sqrt(-2 * math.log(tail))
    sign = jnp.array([-1, 1], weights.dtype)
    z = sign[:, None] * (jnp.arange(weights.size, dtype=weights.dtype) + 0.5 - mean) / deviation
    cumulant = jax.nn.logsumexp(tilt * z + _log_or_less(weights), axis=1)
    return mean + sign * deviation * (cumulant - math.log(tail)) / tilt


def _log_or_less(weights: jax.Array) -> jax.Array:
    """log(weights), which for an empty cell is too low to count and has a finite derivative."""
    filled = weights > 1e-30
    return jnp.where(filled, jnp.log(jnp.where(filled, weights, 1)), -1e30)


def _relaxation_rate(
    speed: jax.Array,
    drift: ArrayLike,
    diffusion: ArrayLike | None,
    ends: jax.Array,
    variable: Variable,
) -> jax.Array:
    """A rate at which the ends keep up with every way in which the density can change shape."""
    width = ends[1] - ends[0]
    deformation = peak(drift - speed)
    if diffusion is not None:
        # An end at 5σ = width/2 from the mean is pushed out at 5D/σ.
        deformation += 50 * peak(diffusion) / width
    # The second term makes a travelling window brake only when it is close to a wall.
    return AGILITY * (deformation / width + jnp.abs(speed) / variable.length)


def confine(ends: jax.Array, variable: Variable, grid: Grid) -> jax.Array:
    """The nearest ends that lie in the domain and are far enough apart."""
    least = grid.min_width * variable.length / 2
    lower, upper = jnp.clip(ends, variable.lower, variable.upper)
    middle = jnp.clip((lower + upper) / 2, variable.lower + least, variable.upper - least)
    return jnp.stack([jnp.minimum(lower, middle - least), jnp.maximum(upper, middle + least)])


def _swept_mass(weights: jax.Array, ends: jax.Array, variable: Variable) -> jax.Array:
    """The mass in the outer 2% of the window, or its outer cells, except next to a wall."""
    rim = max(1, round(0.02 * weights.size))
    gaps = jnp.stack([ends[0] - variable.lower, variable.upper - ends[1]])
    masses = jnp.stack([weights[:rim].sum(), weights[-rim:].sum()])
    return jnp.where(gaps > (ends[1] - ends[0]) * rim / weights.size, masses, 0).sum()
