"""What is saved of a density at each save time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core import parallel
from meanfield.core.lowering import stored
from meanfield.density import integrals
from meanfield.density.stepping import State
from meanfield.models import Model, Variable
from meanfield.storage import layout


class Observation(NamedTuple):
    series: dict[str, jax.Array]
    ends: jax.Array
    marginals: list[jax.Array]
    joints: list[jax.Array]


def observe(state: State, model: Model, time: float, *, snapshot: bool) -> layout.Record:
    """The record of one save."""
    names, axis = model.names, model.readout_axis
    seen = parallel.fetch(_reduce(state, axis, model.variables[axis]))
    record = layout.series(time=np.float64(time), **seen.series)
    record |= layout.distributions(names, seen.ends, seen.marginals, seen.joints)
    if snapshot:
        record |= layout.snapshot(names, time, parallel.streamed(_density(state)))
    return record


def moments(state: State, readout: int, variable: Variable) -> dict[str, jax.Array]:
    """The means, the variances, and the mean of the `variable` that is the model's `readout`."""
    mesh, marginals = state.mesh, integrals.marginals(state.masses)
    spacing = jnp.stack([mesh.spacing(axis) for axis in mesh.axes])
    mean, variance = jnp.array([integrals.moments(marginals[axis]) for axis in mesh.axes]).T
    series = {"mean": mesh.ends[:, 0] + spacing * mean, "variance": spacing**2 * variance}
    seen, weights = variable.observed(mesh.centres()[readout].ravel()), marginals[readout]
    series["readout"] = integrals.expectation(weights, seen.real)
    if variable.periodic:
        across = integrals.expectation(weights, seen.imag)
        series["order_parameter"] = jnp.hypot(series["readout"], across)
    return series


@functools.partial(jax.jit, static_argnums=(1, 2))
def _reduce(state: State, readout: int, variable: Variable) -> Observation:
    masses, mesh = without_nodes(state), state.mesh
    marginals = integrals.marginals(masses)
    series = moments(state, readout, variable) | {
        "mass": marginals[0].sum(),
        "minimum": masses.min() / mesh.volume(),
        "swept_mass": state.swept,
        "resolution": resolution(state),
    }
    joints = [integrals.marginal(masses, *pair).squeeze() for pair in layout.pairs(masses.ndim)]
    return Observation(series, mesh.ends, marginals, joints)


@jax.jit
def _density(state: State) -> jax.Array:
    return without_nodes(state) / state.mesh.volume()


def without_nodes(state: State) -> jax.Array:
    """The masses of all the cells, whatever their own parameters."""
    return state.masses.sum(-1) if state.masses.ndim > len(state.mesh.axes) else state.masses


def resolution(state: State) -> jax.Array:
    return jnp.stack([_resolution(state.masses, axis) for axis in state.mesh.axes])


def _resolution(masses: jax.Array, axis: int) -> jax.Array:
    """Cells per standard deviation along `axis`, with the other variables held still.

    A tilted sheet is far thinner than its marginals, so this comes from curvature: a Gaussian's
    second differences sum, in magnitude, to 0.968/σ² with σ in cells.
    """

    def bends() -> jax.Array:
        count = masses.shape[axis] - 2
        left, middle, right = (lax.slice_in_dim(masses, i, i + count, axis=axis) for i in range(3))
        return jnp.abs(left - 2 * middle + right)

    # Unless the sum's terms are stored, a CPU keeps each of their parts and doubles its peak.
    curvature = stored(bends, on_gpu=False).sum()
    return jnp.sqrt(0.968 / jnp.maximum(curvature, 1e-12))
