"""What is saved of a density at each save time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import parallel
from meanfield.backend.lowering import materialise
from meanfield.backend.programs import Program, brief
from meanfield.core.shapes import TINY, Masses, Scalar
from meanfield.core.timeline import Interval
from meanfield.density.fields import stage_of
from meanfield.density.flow import Flow
from meanfield.density.methods import Method
from meanfield.density.stepping import State, Stepping
from meanfield.density.window import swept_mass
from meanfield.equation.equation import Equation
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density, Mesh
from meanfield.models import Model
from meanfield.storage import layout, pooling
from meanfield.terms import terms_of

OUTLINE = ("mean", "variance", "swept_mass")

GAUSSIAN_BEND, FLAT = 0.968, 1e-12
"""A Gaussian's second differences sum to the first over σ². A flat density's count as the second.
"""


class Observation(NamedTuple):
    """What is saved of a density: one save on the device, or several on the host."""

    series: dict[str, jax.Array]
    ends: Any
    marginals: list[Any]
    joints: list[Any]


def record(seen: Sequence[Observation], model: Model, times: np.ndarray) -> layout.Record:
    """Return a result's arrays, from what was `seen` of each population at the `times`, which run
    along a leading axis.
    """
    saves = layout.series(time=times, **pooling.series(model, [each.series for each in seen]))
    named = zip(pooling.names(model), seen, strict=True)
    return saves | pooling.distributions([layout.distributions(x, *own[1:]) for x, own in named])


def snapshot(flow: Stepping, state: State, time: float) -> layout.Record:
    values = Program(_snapshots, effort="modest")(flow, state)
    return pooling.snapshots(flow.equation.model, time, [*map(parallel.streamed, values)])


def still_record(
    model: Model,
    equations: Sequence[Equation],
    densities: Sequence[Density],
    series: Sequence[dict],
) -> layout.Record:
    """Return one save at time 0, with its snapshot, of densities that no run has made.

    Each comes with the `series` of its fields and its terms.
    """
    seen, values = zip(*jax.device_get([*map(brief(_still), equations, densities)]), strict=True)
    own = [
        each._replace(series=each.series | more) for each, more in zip(seen, series, strict=True)
    ]
    saves = record(jax.tree.map(lambda x: x[None], own), model, np.zeros(1))
    return saves | pooling.snapshots(model, 0.0, values)


def _still(equation: Equation, density: Density) -> tuple[Observation, Masses]:
    model, masses, mesh = equation.model, _without_nodes(density), density.mesh
    found = _shape_series(model, density, jnp.zeros_like(mesh.spacings), density.masses)
    return _observation(
        found, masses, mesh, lambda part, *_: part.squeeze()
    ), masses / mesh.volume()


def at_stop(state: State, method: Method) -> Density:
    """Return the density at the stop that a `state` has reached, or has just passed over."""
    return method.earlier(state.density, state.memory, state.elapsed[0])


def series(flow: Flow, state: State, interval: Interval) -> dict[str, jax.Array]:
    """Return the small series at the end of an `interval`: the moments, and those of the terms."""
    density, model = at_stop(state, flow.method), flow.equation.model
    shape, found = lax.stop_gradient(density.masses), {}
    if state.survival is not None:
        found["mass"] = state.survival * density.masses.sum()
        shape /= jnp.maximum(shape.sum(), TINY)
    terms, saved = terms_of(model), model.saved_fields().values()
    if terms or saved:
        now = flow.equation_for(state, interval).at(jnp.add(interval.start, interval.length))
        stage = stage_of(now, density)
        if saved:
            found["fields"] = jnp.stack([[*stage.fields.values()][place] for place in saved])
        if any(each.periodic for each in model.variables):
            currents = flow.method.currents(now, stage.fields, density, flow.grid)
            stage = stage._replace(currents=currents)
        for term in terms:
            found |= term.density_series(state.terms[term.name], stage)
    return _shape_series(model, density, state.swept, shape) | found


def _shape_series(
    model: Model, density: Density, swept: jax.Array, shape: Masses
) -> dict[str, jax.Array]:
    """Return the moments, and what the checks watch. `shape` is the masses, scaled to sum to 1."""
    (masses, mesh), variables, readout = density, model.variables, model.readout_axis
    variable, marginals = variables[readout], integrals.marginals(masses)
    for axis in (axis for axis in mesh.axes if not variables[axis].is_bounded):
        # A fixed box holds back what would leave an open range.
        swept = swept.at[axis].max(swept_mass(marginals[axis], mesh.ends[axis], variables[axis]))
    mean, variance = integrals.mean_and_variance(marginals, mesh)
    seen, weights = variable.observed(mesh.centres()[readout].ravel()), marginals[readout]
    found = {"mean": mean, "variance": variance}
    found["readout"] = integrals.expectation(weights, seen.real)
    if variable.periodic:
        found[pooling.SINE] = integrals.expectation(weights, seen.imag)
        found["order_parameter"] = jnp.hypot(found["readout"], found[pooling.SINE])
    resolution = jnp.stack([_resolution(shape, axis) for axis in mesh.axes])
    return found | {"swept_mass": lax.stop_gradient(swept), "resolution": resolution}


@functools.partial(jax.jit, static_argnums=3)
def observe(flow: Stepping, state: State, interval: Interval, whole: bool) -> list[Observation]:
    """Return one save of each group, from a `state` whose elapsed time is counted from there.

    Unless it is `whole`, it holds only what an estimate of the error needs, and compiles sooner.
    """
    return flow.by_group(
        functools.partial(_observed, interval=interval, whole=whole), state, interval
    )


def _observed(flow: Flow, state: State, interval: Interval, whole: bool) -> Observation:
    method, variables = flow.method, flow.equation.model.variables
    density = at_stop(state, method)
    masses, mesh = _without_nodes(density), density.mesh
    masses = masses if state.survival is None else state.survival * masses

    def averaged(part: jax.Array, *axes: int) -> jax.Array:
        return method.to_averages(part.squeeze(), tuple(variables[i].periodic for i in axes))

    seen = _observation(series(flow, state, interval), masses, mesh, averaged)
    if whole:
        return seen
    names = (*OUTLINE, "flux", *["mass", "refractory"] * (state.survival is not None))
    return seen._replace(series={k: seen.series[k] for k in names if k in seen.series}, joints=[])


def _observation(found: dict, masses: Masses, mesh: Mesh, averaged: Callable) -> Observation:
    """Return the series that were `found`, with the marginals, as `averaged` over the cells."""
    lines, least = integrals.marginals(masses), masses.min()
    for axis in mesh.axes:  # one at a time, since in small units a cell's volume underflows
        least *= 1 / mesh.spacing(axis)
    found = {"mass": lines[0].sum(), "minimum": least} | found
    joints = [averaged(integrals.marginal(masses, *ij), *ij) for ij in layout.pairs(masses.ndim)]
    return Observation(found, mesh.ends, [averaged(lines[i], i) for i in mesh.axes], joints)


def _snapshots(flow: Stepping, state: State) -> list[Masses]:
    zero = jnp.zeros_like(flow.max_step)
    return flow.each(_values, state, Interval(zero, zero))


def _values(flow: Flow, state: State) -> Masses:
    method, periodic = flow.method, tuple(v.periodic for v in flow.equation.model.variables)
    density = at_stop(state, method)
    values = method.to_averages(_without_nodes(density), periodic) / density.mesh.volume()
    return values if state.survival is None else state.survival * values


def _without_nodes(density: Density) -> Masses:
    """Return the masses of all the cells, whatever their own parameters."""
    masses, mesh = density
    return masses.sum(-1) if masses.ndim > len(mesh.axes) else masses


def _resolution(masses: Masses, axis: int) -> Scalar:
    """Return the grid cells per standard deviation along an `axis`, with the other variables held
    still.

    A tilted sheet is far thinner than its marginals, so this comes from curvature: a Gaussian's
    second differences sum, in magnitude, to 0.968/σ² with σ in cells.
    """

    def bends() -> jax.Array:
        count = masses.shape[axis] - 2
        left, middle, right = (lax.slice_in_dim(masses, i, i + count, axis=axis) for i in range(3))
        return jnp.abs(left - 2 * middle + right)

    # Unless the sum's terms are stored, a CPU keeps each of their parts and doubles its peak.
    curvature = materialise(bends, on_gpu=False).sum()
    return jnp.sqrt(GAUSSIAN_BEND / jnp.maximum(curvature, FLAT))
