"""One stationary density, in one form of the equation, with its errors."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from meanfield.density.error import checks
from meanfield.density.error.coarsening import COARSER, GAP, coarser_grid
from meanfield.density.error.moments import RunMoments
from meanfield.density.flow import Flow, State
from meanfield.density.methods import Implicit
from meanfield.density.observation import whole_record
from meanfield.density.start import initial_density
from meanfield.errors import NotConverged
from meanfield.mesh.grid import Density, Grid
from meanfield.models import features
from meanfield.numerics import accuracy
from meanfield.population import Population
from meanfield.stationary import algebra
from meanfield.stationary.balance import DensityVectorField
from meanfield.stationary.continuation import Continuation, Stationary
from meanfield.stationary.densities import DensitySystem, Direct, is_rough
from meanfield.stationary.system import Point
from meanfield.storage import layout


class SteadySystem(DensitySystem):
    """One population, whose search begins at the model's own start."""

    drops_symmetries = False  # it warns of them instead

    def __init__(self, population: Population, grid: Grid, *, chain: bool):
        self.factored = len(grid.shape) <= 2
        self.last_step = 1e-6 if self.factored else 3e-3
        super().__init__(
            lambda _: population, grid, Direct(Implicit(), "float64"), 0.0, chain=chain
        )

    def start(self, value: float) -> Point:
        model, nodes = self._nodes(value)
        masses, mesh = initial_density(model, self.grid, float, nodes)
        return Point(value, np.ravel(masses), mesh)


class Found(NamedTuple):
    system: SteadySystem
    state: Stationary
    record: layout.Record
    error: float = math.nan
    eigenvalue_error: float = math.nan

    @property
    def doubt(self) -> float:
        return max(self.error, self.eigenvalue_error / 5)

    @property
    def rounding(self) -> float:
        """Below this, an eigenvalue cannot be told from zero."""
        point = self.state.point
        step = algebra.scales(self.system.vector_field(0.0, point.frame), point.state)[0]
        return 1e-14 / float(step)


def checked(population: Population, grid: Grid, chain: bool, count: int) -> Found:
    """The state on the `grid`, with its errors from the one on a coarser grid."""
    coarser = coarser_grid(population, grid)
    tail = min(grid.tail_for(coarser.shape) * COARSER**2, 0.01)
    coarser = dataclasses.replace(coarser, tail=tail)
    ours, theirs = (
        _solved(SteadySystem(population, g, chain=chain), count) for g in (grid, coarser)
    )
    model = population.model
    first, second = (
        RunMoments.of_result(xr.Dataset(each.record), model.names) for each in (ours, theirs)
    )
    error = first.error(second, model, slice(None), GAP, np.dtype(float))
    error = accuracy.MOST if first.swept.max() > checks.SWEPT_MASS_LIMIT else error
    slowest, others = ours.state.spectrum.values[0], theirs.state.spectrum.values
    gap = np.abs(others - slowest).min() / max(abs(slowest), 1e3 * ours.rounding)
    return ours._replace(error=error, eigenvalue_error=accuracy.rounded(gap / GAP))


def _solved(system: SteadySystem, count: int) -> Found:
    continuation, point = Continuation(system, (0.0, 1.0), count), system.start(0.0)
    found, rough = None, is_rough(system.model)
    if system.chain or (rough and system.factored):
        relaxed = system.relaxed(point)
        with contextlib.suppress(NotConverged):
            found = continuation.newton_refit(relaxed)
    found = found or continuation.newton_refit(point)
    state = continuation.with_spectrum(found, count=max(count, 2))
    values, vectors = state.spectrum
    state = state._replace(spectrum=algebra.Spectrum(values[:count], vectors[:, :count]))
    if system.chain and not rough:
        # Newton's method leaves rounding noise in the far tails, and a positive step removes it.
        found = system.relaxed(found, np.array([1e9, 1e9]))
    return Found(system, state, _record(system, found))


def _record(system: SteadySystem, point: Point) -> layout.Record:
    vector_field, variables = system.vector_field(0.0, point.frame), system.model.variables
    flux, resting = _crossings(vector_field, point.state)
    masses = np.maximum(point.state, 0).reshape(point.frame.shape)
    density = Density(jnp.asarray(masses / masses.sum() * (1 - float(resting))), point.frame)
    zeros = jnp.zeros(len(point.frame.axes))
    still = State(density, None, jnp.zeros(2), zeros, zeros[0])  # type: ignore[arg-type]
    record = whole_record(Flow(vector_field.equation, zeros[0], system.grid, Implicit()), still)
    series = {} if flux is None else {"flux": flux}
    if features.RESET in features.features(system.model):
        series |= {"refractory": resting, "firing_rate": features.firing_rate(variables, flux)}
    return record | layout.series(**{name: values[None] for name, values in series.items()})


@jax.jit
def _crossings(vector_field: DensityVectorField, state: jax.Array) -> tuple[Any, jax.Array]:
    resting = vector_field.resting(state) if vector_field.has_delays else jnp.zeros(())
    return vector_field.flux(state), resting
