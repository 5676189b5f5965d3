"""What is saved of a density at each save time."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import parallel
from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Masses, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import crossing
from meanfield.density.fields import mean_field
from meanfield.density.flow import Flow, State
from meanfield.density.methods import Method
from meanfield.density.outside import Outside
from meanfield.density.window import swept_mass
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density
from meanfield.models import Model, Variable, features
from meanfield.models.boundaries import Reset
from meanfield.storage import layout

OUTLINE = ("mean", "variance", "swept_mass")


class Observation(NamedTuple):
    """One save on the device, or several on the host."""

    series: dict[str, jax.Array]
    ends: Any
    marginals: list[Any]
    joints: list[Any]


def record(seen: Observation, names: Sequence[str], times: np.ndarray) -> layout.Record:
    """From observations at the `times`, along a leading axis."""
    saves = layout.series(time=times, **seen.series)
    return saves | layout.distributions(names, seen.ends, seen.marginals, seen.joints)


def snapshot(state: State, method: Method, model: Model, time: float) -> layout.Record:
    values = _values(state, method, model.variables)
    return layout.snapshot(model.names, time, parallel.streamed(values))


def whole_record(flow: Flow, state: State) -> layout.Record:
    """That of one save at time 0, with its snapshot."""
    seen = parallel.fetch(observe(flow, state, Interval(0.0, 0.0), True))
    model = flow.equation.model
    saves = record(jax.tree.map(lambda x: x[None], seen), model.names, np.zeros(1))
    return saves | snapshot(state, flow.method, model, 0.0)


def at_stop(state: State, method: Method) -> Density:
    return method.earlier(state.density, state.memory, state.elapsed[0])


def series(flow: Flow, state: State, interval: Interval) -> dict[str, jax.Array]:
    """The moments at the end of an `interval`, what crosses the ends, and what the checks watch."""
    density, swept, model = at_stop(state, flow.method), state.swept, flow.equation.model
    (masses, mesh), variables, readout = density, model.variables, model.readout_axis
    variable = variables[readout]
    marginals = integrals.marginals(masses)
    for axis in (axis for axis in mesh.axes if np.isinf(variables[axis].limits).any()):
        # A fixed box holds back what would leave an open range.
        swept = swept.at[axis].max(swept_mass(marginals[axis], mesh.ends[axis], variables[axis]))
    mean, variance = integrals.mean_and_variance(marginals, mesh)
    seen, weights = variable.observed(mesh.centres()[readout].ravel()), marginals[readout]
    found = {"mean": mean, "variance": variance}
    found["readout"] = integrals.expectation(weights, seen.real)
    if variable.periodic:
        across = integrals.expectation(weights, seen.imag)
        found["order_parameter"] = jnp.hypot(found["readout"], across)
    if features.gates(variables):
        now = flow.equation_for(state, interval).at(jnp.add(interval.start, interval.length))
        field = mean_field(now, *density)
        circles = any(each.periodic for each in variables)
        currents = flow.method.currents(now, field, density, flow.grid) if circles else []
        found["flux"] = features.by_end(variables, crossing.fluxes(now, field, density, currents))
    if features.RESET in features.features(model):
        found["firing_rate"] = features.firing_rate(variables, found["flux"])
    shape = lax.stop_gradient(masses)
    if state.outside is not None:
        found |= _books(state.outside, variables) | {"mass": state.outside.survival * masses.sum()}
        shape /= jnp.maximum(shape.sum(), 1e-30)
    resolution = jnp.stack([_resolution(shape, axis) for axis in mesh.axes])
    return found | {"swept_mass": lax.stop_gradient(swept), "resolution": resolution}


def _books(outside: Outside, variables: Sequence[Variable]) -> dict[str, jax.Array]:
    found = features.absorption(variables, outside.absorbed.sum(0), outside.passage.sum(0))
    if any(isinstance(gate.boundary, Reset) for gate in features.exits(variables)):
        found["refractory"] = outside.survival * outside.resting
    return found


@functools.partial(jax.jit, static_argnums=3)
def observe(flow: Flow, state: State, interval: Interval, whole: bool) -> Observation:
    """One save, from a `state` whose elapsed time is counted from there.

    Unless it is `whole`, it holds only what an estimate of the error needs, and compiles sooner.
    """
    method, variables = flow.method, flow.equation.model.variables
    density = at_stop(state, method)
    masses, mesh = _without_nodes(density), density.mesh
    masses = masses if state.outside is None else state.outside.survival * masses

    def averaged(part: jax.Array, *axes: int) -> jax.Array:
        return method.to_averages(part.squeeze(), tuple(variables[i].periodic for i in axes))

    lines = integrals.marginals(masses)
    found = series(flow, state, interval)
    marginals = [averaged(lines[i], i) for i in mesh.axes]
    if not whole:
        outline = {name: found[name] for name in (*OUTLINE, "flux", "mass") if name in found}
        return Observation(outline, mesh.ends, marginals, [])
    found = {"mass": lines[0].sum(), "minimum": masses.min() / mesh.volume()} | found
    joints = [averaged(integrals.marginal(masses, *ij), *ij) for ij in layout.pairs(masses.ndim)]
    return Observation(found, mesh.ends, marginals, joints)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _values(state: State, method: Method, variables: tuple[Variable, ...]) -> Masses:
    density, periodic = at_stop(state, method), tuple(v.periodic for v in variables)
    values = method.to_averages(_without_nodes(density), periodic) / density.mesh.volume()
    return values if state.outside is None else state.outside.survival * values


def _without_nodes(density: Density) -> Masses:
    """The masses of all the cells, whatever their own parameters."""
    masses, mesh = density
    return masses.sum(-1) if masses.ndim > len(mesh.axes) else masses


def _resolution(masses: Masses, axis: int) -> Scalar:
    """Cells per standard deviation along `axis`, with the other variables held still.

    A tilted sheet is far thinner than its marginals, so this comes from curvature: a Gaussian's
    second differences sum, in magnitude, to 0.968/σ² with σ in cells.
    """

    def bends() -> jax.Array:
        count = masses.shape[axis] - 2
        left, middle, right = (lax.slice_in_dim(masses, i, i + count, axis=axis) for i in range(3))
        return jnp.abs(left - 2 * middle + right)

    # Unless the sum's terms are stored, a CPU keeps each of their parts and doubles its peak.
    curvature = materialise(bends, on_gpu=False).sum()
    return jnp.sqrt(0.968 / jnp.maximum(curvature, 1e-12))
