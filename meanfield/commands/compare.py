"""The density against Monte Carlo runs of the same model."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from meanfield.analysis import views
from meanfield.analysis.divergence import kl_divergence
from meanfield.analysis.remap import remap
from meanfield.commands.simulate import run_particles
from meanfield.commands.solve import run_quietly
from meanfield.core.refusals import require_count
from meanfield.core.timeline import Schedule
from meanfield.density.choice import chosen_scheme
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.mesh.grid import MIN_CELLS, Grid
from meanfield.models import Model
from meanfield.particles.network import require_particles
from meanfield.particles.plan import Sampling
from meanfield.population import Diversity, Light, Population, Protocol
from meanfield.population.clock import by_the_clock
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result, load
from meanfield.storage import layout
from meanfield.validation import ladder

CROSSINGS = ("mass", "mass_error", "flux", "flux_error", "absorbed", "firing_rate")
OF_POPULATIONS = ("population_mass", "population_refractory", "population_firing_rate")

LEAST_CELLS = 10
"""Bins are pooled for the divergence until each expects this many cells."""


@command
def compare(
    model: Model,
    *,
    counts: Sequence[int] | None = None,
    grids: Sequence[int] | None = None,
    end: float = 24.0,
    save_every: float = 1.0,
    discard: float | None = None,
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(),
    scheme: Method | str = "paper",
    count: int = 10_000,
    replicas: int = 100,
    seed: int = 0,
    integrator: str = "auto",
    chunk: int | None = None,
    bins: int = 64,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Run the density on several grids and the cells in networks of several sizes, and compare.

    Arguments that are not listed here are those of `solve` and `simulate`.

    Args:
        counts: Cells in a network to run beside `count`; by default 1, 3, 10, 30, … below it.
        grids: Cells on the first axis to run beside those of `grid`; by default ⅓, ½ and ¾ of it.

    Returns:
        The finest solve, with the largest network's `particles_*` arrays, the divergence `kl` of
        each marginal at the time `end` by `count` of cells, and the means' `error` by `grid`.
    """
    require_count("particles.count", count)
    population = Population(model, light, protocols, diversity, seed=seed)
    population = by_the_clock(population, Schedule(end, save_every))
    model = population.model
    fewest = math.ceil(count / min(dataclasses.replace(population, count=count).counts) - 1e-9)
    if counts is None:
        counts = [n for k in range(10) for n in (10**k, 3 * 10**k) if fewest <= n < count]
    counts = ladder.rising("counts", [*counts, count], at_least=min(fewest, count))
    problem = Problem.of(population, grid, chosen_scheme(scheme, [population], end))
    require_particles(model)
    cells = problem.grid.shape[0]
    if grids is None:
        grids = [max(MIN_CELLS, round(cells * share)) for share in (1 / 3, 1 / 2, 3 / 4)]
    grids = ladder.rising("grids", [*grids, cells], at_least=MIN_CELLS)
    rungs = ladder.scaled(problem, grids, precision)
    schedule = population.until_walls_meet(Schedule(end, save_every, discard, max_step))
    sampling, sizes = (
        Sampling(integrator, 0, replicas, chunk, bins),
        {"counts": counts, "grids": grids},
    )
    settings = problem.describe() | sizes | {"time": schedule.describe(), "seed": seed}
    settings |= {"particles": sampling._asdict(), "precision": precision}
    journal = Journal(output, overwrite, resume, progress)
    if journal.begin(compare, population, settings):
        return load(output or "")

    def network(size: int) -> Result:
        job = journal.job(f"cells-{size}", precision)
        return run_particles(dataclasses.replace(population, count=size), schedule, sampling, job)

    with journal:
        # The largest first, so that one which does not fit is refused at once.
        networks = [network(size) for size in reversed(counts)][::-1]
        densities = [
            run_quietly(rung, schedule, journal.job(f"grid-{size}", precision))
            for rung, size in zip(rungs, grids, strict=True)
        ]

    largest = networks[-1]
    least_mass = 20 * densities[-1].config["grid"]["tail"]
    divergences = _divergences(networks, densities, counts, replicas, least_mass)
    parts = [_particle_arrays(largest), divergences, _mean_errors(largest, densities, grids)]
    arrays = xr.merge(parts, compat="no_conflicts", join="exact")
    config = {key: largest.config[key] for key in ("particles", "seed")}
    config["particles"]["max_step"] = largest.config["time"]["max_step"]
    return ladder.gather(
        "compare",
        densities[-1],
        [run.summary for run in (*networks, *densities)],
        arrays,
        config=config | sizes,
        findings=("variable", "count", "kl", "kl_floor", "norm", "grid", "error"),
        journal=journal,
    )


def _particle_arrays(network: Result) -> xr.Dataset:
    """Return the network's moments over time, and its marginals at the end."""
    names: tuple[str, ...] = ("mean", "variance", "mean_error")
    names += tuple(name for name in CROSSINGS + OF_POPULATIONS if name in network.data)
    arrays = xr.Dataset({f"particles_{name}": network[name] for name in names})
    if network.config["particles"]["replicas"] == 1:
        # There is no scatter to measure. This is the error of independent cells: a lower bound.
        cells = network.config["particles"]["count"] * views.share_by_variable(network.data)
        arrays["particles_mean_error"] = np.sqrt(network.variance / cells)
    for name, kind in itertools.product(network["variable"].values, ("centres", "marginal")):
        arrays[f"particles_{kind}_{name}"] = ("bin", network[f"{kind}_{name}"].values[-1])
    return arrays


def _divergences(
    networks: Sequence[Result],
    densities: Sequence[Result],
    counts: Sequence[int],
    replicas: int,
    least_mass: float,
) -> xr.Dataset:
    """Return the divergence of each network's marginals from the finest density's, on its bins."""

    def divergence(run: Result, name: str, samples: float) -> tuple[float, float]:
        edges = ladder.edges(run.data, name)
        error = (
            _masses(run, name, layout.error_name(name, names))
            if samples < np.inf
            else 0 * edges[1:]
        )
        expected = remap(_masses(finest, name), ladder.edges(finest.data, name), edges)
        least = max(LEAST_CELLS / samples, least_mass * expected.sum())
        return kl_divergence(_masses(run, name), expected, error=error, least_mass=least)

    finest = densities[-1]
    names, shares = finest["variable"].values, views.share_by_variable(finest.data)
    found = np.array(
        [
            [divergence(network, x, size * replicas * float(shares.loc[x])) for x in names]
            for network, size in zip(networks, counts, strict=True)
        ]
    )
    dims = ("count", "variable")
    arrays = xr.Dataset({"kl": (dims, found[..., 0]), "kl_floor": (dims, found[..., 1])})
    if len(densities) > 1:
        arrays["kl_grid"] = ("variable", [divergence(densities[-2], n, np.inf)[0] for n in names])
    return arrays.assign_coords(count=list(counts))


def _masses(run: Result, name: str, array: str = "") -> np.ndarray:
    return run[array or f"marginal_{name}"].values[-1] * np.diff(ladder.edges(run.data, name))


def _mean_errors(network: Result, densities: Sequence[Result], grids: Sequence[int]) -> xr.Dataset:
    """Return the L¹ and L∞ norms over time of each grid's gap from the network's means.

    They are relative to the same norm of the root mean square over cells. That is close to the mean
    for a concentration, and unlike the mean it cannot be zero.
    """
    scale = (network.mean**2 + network.variance) ** 0.5

    def norms(values: xr.DataArray) -> xr.DataArray:
        pair = [values.sum("time") / scale.sum("time"), values.max("time") / scale.max("time")]
        return xr.concat(pair, xr.DataArray(["L1", "Linf"], dims="norm", name="norm"))

    gaps = [norms(abs(density.mean - network.mean)) for density in densities]
    error = xr.concat(gaps, xr.DataArray(list(grids), dims="grid", name="grid"))
    floor = norms(_particle_arrays(network)["particles_mean_error"])
    return xr.Dataset({"error": error.transpose("norm", "grid", ...), "error_floor": floor})
