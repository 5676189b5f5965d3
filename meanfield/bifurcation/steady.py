"""`steady`: one stationary density and its slowest eigenvalues, with no run in time."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from meanfield.analysis import accuracy
from meanfield.bifurcation import algebra
from meanfield.bifurcation.balance import DensityVectorField
from meanfield.bifurcation.continuation import Continuation, Stationary
from meanfield.bifurcation.densities import DensitySystem, Direct, is_rough, require_stationary
from meanfield.bifurcation.system import Point
from meanfield.core import runtime
from meanfield.core.refusals import require_count, require_kind
from meanfield.density import checks
from meanfield.density.estimate import COARSER, GAP, Outline, fewer, fewer_nodes
from meanfield.density.flow import Flow, State
from meanfield.density.grid import MIN_CELLS, Density, Grid
from meanfield.density.methods import Implicit
from meanfield.density.observation import whole_record
from meanfield.density.problem import walled_where_undefined
from meanfield.density.search import ADVECTIVE
from meanfield.density.start import initial_density
from meanfield.errors import ConvergenceError, InputError, NotConverged
from meanfield.models import Model, features
from meanfield.population import Diversity, Population
from meanfield.population.probing import depends_on_time, has_noise, scattered_rates
from meanfield.runs.job import Output
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result
from meanfield.runs.run import finish, reserve
from meanfield.storage import layout

CELLS = {1: 512, 2: 96, 3: 30, 4: 18}

ENOUGH = 0.002
"""An error at which no other form is tried. An eigenvalue may have five times as much."""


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


def steady(
    model: Model,
    *,
    eigenvalues: int = 4,
    grid: Grid = Grid(),
    diversity: Mapping[str, Diversity] | None = None,
    output: Output = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Find a stationary density by Newton's method, in float64, with its slowest eigenvalues.

    It need not be stable. Where there are several, the model's start decides which is found.
    Arguments that are not listed here are those of `solve`.

    Args:
        eigenvalues: How many to find, apart from the zero that conservation of mass gives.
        grid: With up to two variables the whole range is tried first. Unless the window is
            `"fixed"`, it is fitted to the density if that is more accurate.

    Returns:
        A result with one save, whose summary has `eigenvalues`, `stable`, and their errors.

    Raises:
        ConvergenceError: No stationary state was found.
    """
    population = Population(model, diversity=diversity)
    require_kind("grid", grid, Grid, "mf.Grid(96)")
    require_count("eigenvalues", eigenvalues, at_most=40)
    if depends_on_time(model):
        raise InputError("The model depends on time, and so has no stationary state; use solve.")
    require_stationary(population)
    if not has_noise(model):
        raise InputError("Without noise the stationary density is a point; use bifurcate.")
    size, say, started = len(model.names), speaker(progress), time.perf_counter()
    grid = grid.filled(size, CELLS.get(size, 0))
    needed = 8 * 400 * math.prod(grid.shape) * grid.nodes ** len(population.laws)
    runtime.require_memory(f"grid.cells={list(grid.shape)}", needed, "use fewer grid.cells")
    reserve(output, overwrite=overwrite)

    forms = [("fixed", True), (grid.window, True), (grid.window, False)]
    if size == 2 and scattered_rates(model)[1] > ADVECTIVE:
        forms.reverse()
    hops = size <= 2 and not model.noise_correlations
    forms = [
        form for form in forms if (hops if form[1] else size > 1 or features.exits(model.variables))
    ]
    tried, cause = [], None
    with runtime.working_precision("float64"):
        walled = dataclasses.replace(population, model=walled_where_undefined(model))
        for window, chain in dict.fromkeys(forms):
            say(f"Trying {_name(chain)} fluxes with grid.window={window}")
            own = dataclasses.replace(
                grid, window=window, tail=grid.tail or (1e-9 if chain else 1e-6)
            )  # type: ignore[arg-type]
            try:
                tried.append(_checked(walled, own, chain, eigenvalues))
            except NotConverged as failure:
                cause = failure
            if tried and tried[-1].doubt < ENOUGH:
                break
        if not tried:
            raise ConvergenceError(
                f"No stationary state was found: {cause}. Try more grid.cells, or a model.initial "
                "that is nearer to it, such as the end of a solve given by start=."
            )
        best = min(tried, key=lambda found: found.doubt)
        notes = _notes(best)
    values, measures = best.state.spectrum.values, {}
    stable = bool(values[0].real <= _rounding(best))
    if features.ABSORPTION in features.features(model):
        # Those of the survivors' shape, which fades as a whole besides.
        flux = best.record["flux"][1][0]
        decay = float(sum(flux[gate.axis, gate.side] for gate in features.exits(model.variables)))
        values, measures = np.append(0, values)[:eigenvalues] - decay, {"decay_rate": decay}
    config = {
        "eigenvalues": eigenvalues,
        "grid": dataclasses.asdict(best.system.grid),
        "fluxes": _name(best.system.chain),
        "time": {"discard": 0},
        "precision": "float64",
        **population.describe(network=False),
    }
    findings = {
        "eigenvalues": [[float(value.real), float(value.imag)] for value in values],
        "stable": stable,
        **measures,
        "error": best.error,
        "eigenvalue_error": best.eigenvalue_error,
    }
    data = layout.header(model, "steady", config).assign(best.record)
    data = data.assign(
        growth_rate=("eigenvalue", values.real), frequency=("eigenvalue", values.imag)
    )
    return finish(data, findings, notes, len(tried), time.perf_counter() - started, output)


def _name(chain: bool) -> str:
    return "Scharfetter–Gummel" if chain else "high-order"


def _checked(population: Population, grid: Grid, chain: bool, count: int) -> Found:
    """The state on the `grid`, with its errors from the one on a coarser grid."""
    cells = [fewer(n, 1 / COARSER, MIN_CELLS) for n in grid.shape]
    tail = min(grid.tail_for(cells) * COARSER**2, 0.01)
    coarser = dataclasses.replace(grid, cells=cells, nodes=fewer_nodes(population, grid), tail=tail)
    ours, theirs = (
        _solved(SteadySystem(population, g, chain=chain), count) for g in (grid, coarser)
    )
    model = population.model
    first, second = (
        Outline.of_result(xr.Dataset(each.record), model.names) for each in (ours, theirs)
    )
    error = first.error(second, model, slice(None), GAP, np.dtype(float))
    error = accuracy.MOST if first.swept.max() > checks.SWEPT_MASS_LIMIT else error
    slowest, others = ours.state.spectrum.values[0], theirs.state.spectrum.values
    gap = np.abs(others - slowest).min() / max(abs(slowest), 1e3 * _rounding(ours))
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


def _rounding(found: Found) -> float:
    """Below this, an eigenvalue cannot be told from zero."""
    point = found.state.point
    return 1e-14 / float(
        algebra.scales(found.system.vector_field(0.0, point.frame), point.state)[0]
    )


def _notes(found: Found) -> list[str]:
    if found.record["swept_mass"][1].max() > checks.SWEPT_MASS_LIMIT:
        return [
            "The density lies against an end of its range that is no wall, so there may be no "
            "stationary state. If there is one, widen model.variables."
        ]
    notes = accuracy.warnings(found.error, "more grid.cells, and with diversity more grid.nodes")
    if np.abs(found.state.spectrum.values).min() < 10 * _rounding(found):
        notes.append(
            "An eigenvalue is zero to rounding. Either this state is one of a family, or it has "
            "wells that exchange mass too slowly to resolve, and their shares may be wrong."
        )
    elif found.eigenvalue_error > 0.05:
        notes.append(
            f"The slowest eigenvalue is uncertain by about {found.eigenvalue_error:.0%}; use more "
            "grid.cells. If it then falls towards zero, this state is one of a family."
        )
    return notes
