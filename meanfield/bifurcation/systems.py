"""Choosing between the density and the particles, and refusing what has no stationary state."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meanfield.bifurcation.algebra import KRYLOV_SIZE
from meanfield.bifurcation.densities import DensitySystem
from meanfield.bifurcation.networks import NetworkSystem
from meanfield.bifurcation.system import System
from meanfield.core import runtime
from meanfield.core.refusals import require_count
from meanfield.density.grid import MAX_VARIABLES, Grid
from meanfield.errors import InputError
from meanfield.models.diversity import described
from meanfield.models.probing import depends_on_time, has_noise
from meanfield.particles.population import Population, is_network
from meanfield.particles.wiring import AllToAll, Autocrine, Custom
from meanfield.runs.choice import chosen_system
from meanfield.runs.variation import varied

CELLS = {1: 96, 2: 30, 3: 20, 4: 14}
"""On each axis of a branch's mesh, by the number of variables."""

DIVERSE_CELLS = 100


class Posed(NamedTuple):
    system: System
    span: tuple[float, float]
    name: str
    config: dict[str, Any]
    notes: list[str]


def pose(
    settings: Mapping[str, Any],
    key: str,
    span: tuple[float, float],
    kind: str,
    grid: Grid,
    direct: Mapping[str, Any],
    points: int,
) -> Posed:
    require_count("seed", settings["seed"], at_least=0)
    at = functools.partial(varied, settings, key)
    models, network = [at(value)["model"] for value in span], is_network(settings)
    if any(map(depends_on_time, models)):
        raise InputError("The model depends on time, and so has no stationary state; use scan.")
    noisy = [has_noise(model) for model in models]
    if chosen_system(kind, models, network=network, most_variables=MAX_VARIABLES) == "particles":
        return _particles(at, span, noisy=any(noisy) and kind == "auto")
    if not any(noisy):
        raise InputError("system=density needs noise; use system=particles.")

    notes = []
    if not all(noisy):
        ends, quiet = list(span), noisy.index(False)
        ends[quiet] += (ends[1 - quiet] - ends[quiet]) / (2 * points)
        notes.append(
            f"Without noise the density is a point, so the range is cut at {ends[quiet]:.4g}."
        )
        span = (ends[0], ends[1])
    size = len(settings["model"].names)
    grid = grid.filled(size, CELLS.get(size, 0))
    shape, copies = grid.shape, grid.nodes ** len(settings["diversity"] or {})
    runtime.require_memory(
        f"grid.cells={list(shape)}",
        8 * (KRYLOV_SIZE + 20) * 1.5**size * math.prod(shape) * copies,
        runtime.host_memory(),
        "use fewer grid.cells",
    )
    system = DensitySystem(at, grid, direct, span[0])
    laws = described(settings["diversity"])
    config = {"system": "density", "grid": dataclasses.asdict(grid), "diversity": laws}
    return Posed(system, span, f"the density on {' × '.join(map(str, shape))} cells", config, notes)


def _particles(at: Any, span: tuple[float, float], *, noisy: bool) -> Posed:
    def population(value: float) -> Population:
        given = at(value)
        wiring = given["wiring"]
        if given["count"] is None and not (given["tissue"] or isinstance(wiring, Custom)):
            alike = not given["diversity"] and isinstance(wiring, AllToAll | Autocrine)
            given["count"] = 1 if alike else DIVERSE_CELLS
        return Population.of(**given)

    first = population(span[0])
    population(span[1]).draw([0], np.dtype(float))  # refuses a law that the far end spoils
    config = {"system": "particles", "particles": {"count": first.count}, "seed": first.seed}
    name = "one cell" if first.count == 1 else f"{first.count:,} cells"
    notes = ["A network's stability is that of its drift: the noise was dropped."] * noisy
    return Posed(NetworkSystem(population, span[0]), span, name, config | first.describe(), notes)
