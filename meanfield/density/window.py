"""The moving window: where the mesh's ends start, and how they follow the density.

Any motion of the ends gives a conservative, positive and consistent scheme. These rules only decide
how well the cells are spent. They contain no time scale but the model's own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import lowering, runtime
from meanfield.backend.slabs import peak
from meanfield.core.shapes import TINY, Ends, Marginal, PerVariable, Scalar
from meanfield.equation.equation import DriftDiffusion, Instant
from meanfield.mesh.grid import Density, Grid, Mesh
from meanfield.mesh.integrals import expectation, marginals, moments
from meanfield.mesh.sampling import sampled
from meanfield.models import Model, Variable
from meanfield.models.fields import Fields
from meanfield.terms import terms_of

AGILITY = 30.0
"""The ends trail their targets by about the window's width over this number, at most."""

HUGE = 1e30
"""Stands for infinity where a derivative must stay finite."""

DIFFUSIVE_PUSH = 50
"""An end at 5σ, which is half the width, is pushed out at 5D/σ: this many times D/width."""

NEAREST_WALL = 10
"""A wall counts as at least the window's width over this away, so that the rate stays finite."""

RIM = 0.02
"""The share of the window, at each end, whose mass counts as swept up."""


class Motion(NamedTuple):
    """How the window's ends move over one step."""

    end_velocities: Ends
    rate: Scalar
    """At these velocities the ends stay within the domain for a time of 1/rate."""
    swept: PerVariable
    """The mass that lies against ends that are not walls."""


def moving_axes(grid: Grid, model: Model) -> list[int]:
    """Return the axes along which the window moves. Along the rest it covers the whole range."""
    if grid.window != "moving":
        return []
    pinned = {axis for term in terms_of(model) for axis in term.pinned_axes(model)}
    walled = (any(boundary.pins_window for boundary in v.boundaries) for v in model.variables)
    return [axis for axis, still in enumerate(walled) if not (still or axis in pinned)]


def initial_ends(model: Model, grid: Grid) -> np.ndarray:
    """Return the ends of a window that holds the model's initial density."""
    ends = model.domain
    for axis in moving_axes(grid, model):
        span = model.initial[model.names[axis]].span(grid.tail_for(grid.shape))
        inside = np.clip(span, *ends[axis]).astype(runtime.default_dtype())
        ends[axis] = confine(inside, model.variables[axis], grid)
    return ends


def mesh_velocity(equation: Instant, field: Fields, density: Density, grid: Grid) -> Motion:
    """Return how the window's ends move over the next step.

    The window travels with the drift at the density's mean, and each end relaxes towards the
    density's tail on its side.
    """
    (masses, mesh), variables = density, equation.model.variables
    velocities = jnp.zeros_like(mesh.ends)
    rates = swept = jnp.zeros_like(mesh.ends[:, 0])
    if not (axes := moving_axes(grid, equation.model)):
        return Motion(velocities, rates.max(), swept)

    lines, field = marginals(masses), sampled(field, mesh)
    tail = grid.tail_for(mesh.shape[: len(mesh.axes)])
    means = [mesh.ends[i, 0] + mesh.spacing(i) * moments(lines[i])[0] for i in mesh.axes]
    at_mean = equation.drift_diffusion(
        means, field.map(lambda f: expectation(masses, f) if f.ndim else f)
    )
    terms = equation.drift_diffusion(mesh.centres(), field)
    for axis in axes:
        variable, ends, speed = variables[axis], mesh.ends[axis], at_mean[axis].drift
        if speed.ndim:  # it differs between the nodes
            speed = (speed * lines[-1]).sum()
        rate = _relaxation_rate(speed, terms[axis], ends, variable)
        target = ends[0] + mesh.spacing(axis) * tails(lines[axis], tail)
        goal = confine(target + speed / jnp.where(rate > 0, rate, 1), variable, grid)
        velocities = velocities.at[axis].set(rate * (goal - ends))
        rates = rates.at[axis].set(rate)
        swept = swept.at[axis].set(swept_mass(lines[axis], ends, variable))
    return Motion(velocities, lowering.peak(rates), swept)


def displaced(mesh: Mesh, displacement: Ends, rounding: Ends) -> tuple[Mesh, Ends]:
    """Return the mesh after a step, and what rounding has left out of its ends, by Kahan's sum."""
    moved = mesh.moved(displacement + rounding)
    return moved, lax.stop_gradient(displacement + rounding - (moved.ends - mesh.ends))


def within_walls(model: Model, mesh: Mesh) -> Mesh:
    """Undo the rounding that can carry an end just past its wall."""
    walls = jnp.array([variable.limits for variable in model.variables], mesh.ends.dtype)
    return Mesh(jnp.clip(mesh.ends, walls[:, :1], walls[:, 1:]), mesh.shape)


def tails(weights: Marginal, tail: float) -> jax.Array:
    """Return the two positions, in cells, beyond each of which lies at most the mass `tail`.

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


def _log_or_less(weights: Marginal) -> jax.Array:
    """Return log(weights).

    For an empty cell it is too low to count, and has a finite derivative.
    """
    filled = weights > TINY
    return jnp.where(filled, jnp.log(jnp.where(filled, weights, 1)), -HUGE)


def _relaxation_rate(
    speed: Scalar, terms: DriftDiffusion, ends: jax.Array, variable: Variable
) -> Scalar:
    """Return a rate at which the ends keep up with any change in the density's shape."""
    (drift, diffusion), width = terms, ends[1] - ends[0]
    deformation = peak(drift - speed)
    if diffusion is not None:
        deformation += DIFFUSIVE_PUSH * peak(diffusion) / width
    rate = AGILITY * (deformation / width + jnp.abs(speed) / variable.length)
    # An end aims at speed/rate beyond its target. That must not be past a wall that is still far.
    lower, upper = variable.limits
    room = jnp.clip(
        jnp.where(speed > 0, upper - ends[1], ends[0] - lower), width / NEAREST_WALL, HUGE
    )
    return lowering.larger(jnp.abs(speed) / room, rate)


def confine(ends: Any, variable: Variable, grid: Grid) -> Any:
    """Return the nearest ends in the domain that are far enough apart, in NumPy or JAX."""
    xp = ends.__array_namespace__()
    numbers = grid.min_width * variable.length / 2, *variable.limits
    least, lowest, highest = (xp.asarray(number, ends.dtype) for number in numbers)
    lower, upper = xp.clip(ends, lowest, highest)
    middle = xp.clip((lower + upper) / 2, lowest + least, highest - least)
    return xp.stack([xp.minimum(lower, middle - least), xp.maximum(upper, middle + least)])


def swept_mass(weights: Marginal, ends: jax.Array, variable: Variable) -> jax.Array:
    """Return the mass in the outer 2% of the window, or its outer cells, except next to a wall."""
    rim = max(1, round(RIM * weights.size))
    gaps = jnp.stack([ends[0] - variable.limits[0], variable.limits[1] - ends[1]])
    masses = jnp.stack([weights[:rim].sum(), weights[-rim:].sum()])
    return jnp.where(gaps > (ends[1] - ends[0]) * rim / weights.size, masses, 0).sum()
