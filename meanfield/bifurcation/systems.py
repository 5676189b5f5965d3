"""Choosing between the density and the cells, and refusing what has no stationary state."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meanfield import runtime
from meanfield.bifurcation.algebra import KRYLOV_SIZE
from meanfield.bifurcation.densities import DensitySystem
from meanfield.bifurcation.networks import NetworkSystem
from meanfield.bifurcation.system import System
from meanfield.density.grid import Grid
from meanfield.errors import InputError, require_choice, require_count
from meanfield.models.probing import depends_on_time, has_noise
from meanfield.particles.population import Population
from meanfield.particles.wiring import AllToAll, Autocrine, Custom
from meanfield.variation import varied

CELLS = {1: 96, 2: 30, 3: 20, 4: 14}
"""On each axis of a branch's mesh, by the number of variables."""

DIVERSE_CELLS = 100


class Problem(NamedTuple):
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
) -> Problem:
    require_choice("system", kind, ("auto", "density", "cells"))
    require_count("seed", settings["seed"], at_least=0)
    at = functools.partial(varied, settings, key)
    if depends_on_time(at(span[1])["model"]) or depends_on_time(at(span[0])["model"]):
        raise InputError("The model depends on time, and so has no stationary state; use scan.")
    noisy = [has_noise(at(value)["model"]) for value in span]
    network = settings["count"] or settings["tissue"] or settings["wiring"] != AllToAll()
    if kind == "cells" or (kind == "auto" and (network or not any(noisy))):
        return _cells(at, span, noisy=any(noisy) and kind == "auto")
    if not any(noisy) or network:
        raise InputError(
            "system=density needs noise, and no cell count, tissue or wiring; use cells."
        )

    notes = []
    if not all(noisy):
        ends, quiet = list(span), noisy.index(False)
        ends[quiet] += (ends[1 - quiet] - ends[quiet]) / (2 * points)
        notes.append(
            f"Without noise the density is a point, so the range is cut at {ends[quiet]:.4g}."
        )
        span = (ends[0], ends[1])
    size = len(settings["model"].names)
    shape = grid.shape(size, default=CELLS.get(size, 0))
    grid = dataclasses.replace(grid, cells=shape)
    runtime.require_memory(
        f"grid.cells={list(shape)}",
        8
        * (KRYLOV_SIZE + 20)
        * 1.5**size
        * math.prod(shape)
        * grid.nodes ** len(settings["diversity"] or {}),
        runtime.host_memory(),
        "use fewer grid.cells",
    )
    system = DensitySystem(at, grid, direct, span[0])
    laws = {name: law.describe() for name, law in (settings["diversity"] or {}).items()}
    config = {"system": "density", "grid": dataclasses.asdict(grid), "diversity": laws}
    return Problem(
        system, span, f"the density on {' × '.join(map(str, shape))} cells", config, notes
    )


def _cells(at: Any, span: tuple[float, float], *, noisy: bool) -> Problem:
    def population(value: float) -> Population:
        given = at(value)
        wiring = given["wiring"]
        if given["count"] is None and not (given["tissue"] or isinstance(wiring, Custom)):
            alike = not given["diversity"] and isinstance(wiring, AllToAll | Autocrine)
            given["count"] = 1 if alike else DIVERSE_CELLS
        return Population.of(**given)

    first = population(span[0])
    population(span[1]).draw([0], np.dtype(float))  # refuses a law that the far end spoils
    config = {"system": "cells", "particles": {"count": first.count}, "seed": first.seed}
    name = "one cell" if first.count == 1 else f"{first.count:,} cells"
    notes = ["A network's stability is that of its drift: the noise was dropped."] * noisy
    return Problem(NetworkSystem(population, span[0]), span, name, config | first.describe(), notes)
