"""One stationary density, in whichever form of the equation finds it best, with its errors."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
import xarray as xr

from meanfield.backend.programs import brief, meanwhile
from meanfield.density.error import checks
from meanfield.density.error.coarsening import coarser_grid
from meanfield.density.error.judge import FAR, UNKNOWN, Judge
from meanfield.density.error.moments import Gaps, RunMoments, circles
from meanfield.density.methods import Implicit
from meanfield.density.methods.implicit.scheme import ADVECTIVE
from meanfield.density.observation import still_record
from meanfield.density.start import initial_density
from meanfield.density.window import moving_axes
from meanfield.errors import NotConverged
from meanfield.mesh.grid import MOST_TAIL, Density, Grid
from meanfield.models.checks import mean_counts
from meanfield.models.faces import exit_faces
from meanfield.numerics import accuracy
from meanfield.numerics.eigenvalues import Spectrum
from meanfield.population import Population
from meanfield.population.probing import crossing_rate, scattered_rates
from meanfield.runs.journal import Journal
from meanfield.runs.parts import Part, Parts
from meanfield.stationary import frames, linearisation
from meanfield.stationary.balance import FACTORED_AXES
from meanfield.stationary.continuation import Continuation
from meanfield.stationary.densities import DensitySystem, Direct, Member
from meanfield.stationary.resumable import ResumableContinuation
from meanfield.stationary.system import Point
from meanfield.storage import layout

ENOUGH, EIGENVALUE_SLACK = 0.004, 3
"""An error at which no other form is tried. An eigenvalue may have so many times as much."""

ENOUGH_DOWNHILL = accuracy.LIMIT / 2
"""The same, when the only forms that are left would be of first order."""

CHAIN_TAIL, STENCIL_TAIL = 1e-9, 1e-6
"""The mass that a fitted window leaves out by default, in each form."""

STENCIL_ORDER = 3
"""The highest order that is believed of the high-order fluxes."""

ANOTHER_STATE = 0.5
"""Coupled cells can have several states. Moments that differ by more than this are those of two."""

UNDERRATED = 2
"""The truth may be so many times a form's own error, as where that form is of first order."""

NO_CURRENT = 1e-6
"""A current under this share of the rate at which cells can cross the range counts as none."""

NEARLY_ZERO = 1e3
"""An eigenvalue's error is measured against no less than this many times its rounding."""


class SteadySystem(DensitySystem):
    """One population, whose search begins at the model's own start."""

    drops_symmetries, last_step = False, 3e-3  # it warns of symmetries instead

    def __init__(self, population: Population, grid: Grid, *, chain: bool):
        direct = Direct(Implicit(), "float64")
        super().__init__(lambda _: population, grid, direct, 0.0, chain=chain)

    def _first(self, member: Member) -> Density:
        return initial_density(member.model, member.grid, float, member.nodes)


class Equilibrium:
    """The stationary density on a `grid`, and on a coarser one for its errors.

    Eigenvalues cost more than the states do, so they are found only when they are asked for.
    """

    def __init__(
        self, population: Population, grid: Grid, count: int, parts: Parts, *, chain: bool
    ):
        self.population, rough = population, _coarser_system(population, grid, chain=chain)
        self.system, self.count, self._rough_grid = rough.on(grid), count, rough.grid
        self._parts = parts.about([repr(grid), chain])
        self._coarse, self._fine = self._solver(rough, "coarse"), self._solver(self.system, "fine")
        with meanwhile(self.system.compile_ahead):
            self._guide = self._coarse.reached(0.0)
        self._point = self._fine.reached(0.0, self._guide)
        self.record = _record(self._fine, self._point)
        self._ours, self._theirs = map(
            self._moments, (self.record, _record(self._coarse, self._guide))
        )
        needed, orders = Implicit().resolution, (2, 2 if chain else STENCIL_ORDER)
        self._judge = Judge.of(self._ours, population, np.dtype(float), needed, orders)
        self.errors = self._judge.from_two(self._gaps(self._ours, self._theirs))
        if self._ours.swept.max() > checks.SWEPT_MASS_LIMIT:
            self.errors = UNKNOWN
        self._own_error = self.error

    def _solver(self, system: DensitySystem, name: str) -> Continuation:
        return ResumableContinuation(system, (0.0, 1.0), self.count, self._parts, name)

    @property
    def error(self) -> float:
        return self.errors.error

    def reconcile(self, other: "Equilibrium") -> None:
        """Raise the errors to the gap to an `other` form's state, unless that one's explain it.

        Two grids can agree by chance, and of several forms that one would seem the best. On a grid
        that does not resolve the density, no form's own errors explain anything.
        """
        gaps = self._gaps(self._ours, other._ours)
        room = UNDERRATED * other._own_error + self._own_error
        explained = self._judge.resolved and gaps.largest < room
        model = self.population.model
        coupled = any(mean_counts(model)) or model.extra_fields
        if not explained and not (coupled and gaps.moments > ANOTHER_STATE):
            self.errors = self.errors.at_least(self._judge.from_unlike(gaps))

    def _moments(self, record: layout.Record) -> RunMoments:
        return RunMoments.of_result(xr.Dataset(record), self.population.model.names)

    def _gaps(self, finer: RunMoments, coarser: RunMoments) -> Gaps:
        """Return the gaps, with that of a current among the fluxes, unless there is none."""
        gaps, model = self._judge.gaps(finer, coarser), self.population.model
        if not (phases := circles(model)).any():
            return gaps
        current = np.abs(finer.flux[:, phases]).max()
        share = current / (current + NO_CURRENT * crossing_rate(model))
        return gaps._replace(flux=max(gaps.flux, share * gaps.current))

    def observe_order(self) -> None:
        """If the error would be warned of, find it again at the order that a third grid shows."""
        gaps = self._gaps(self._ours, self._theirs)
        if not (accuracy.LIMIT < self.error < accuracy.MOST and gaps.largest < FAR):
            return
        system = _coarser_system(self.population, self._rough_grid, chain=self.system.chain)
        solver = self._solver(system, "third")
        try:
            third = self._moments(_record(solver, solver.reached(0.0)))
            self.errors = self._judge.from_three(gaps, self._gaps(self._theirs, third))
        except NotConverged:
            self.errors = self._judge.at_first_order(gaps)
        self._own_error = self.error

    @property
    def fluxes(self) -> str:
        return fluxes_name(self.system.chain)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        found = self._fine.with_spectrum(self._point, count=max(self.count, 2)).spectrum
        return found.only(slice(self.count))

    @functools.cached_property
    def eigenvalue_error(self) -> float:
        """The relative error of the rightmost eigenvalue."""
        first, (_, state, frame) = complex(self.spectrum.values[0]), self._guide
        equation = self._coarse.system.vector_field(0.0, frame)

        def nearest() -> Part:
            count = max(self.count, 2)
            return {"value": linearisation.nearest_eigenvalue(equation, state, first, count)}

        other = complex(self._parts.kept("eigenvalue", first, nearest)["value"])
        scale = max(abs(first), NEARLY_ZERO * self.spectrum.noise)
        return accuracy.rounded(accuracy.estimate(first, other, scale=scale))

    @functools.cached_property
    def loss_rate(self) -> float:
        """The share of its cells that the population loses in unit time."""
        _, state, frame = self.system.polished(self._point)
        equation = self.system.vector_field(0.0, frame)
        return float(brief(type(equation).loss_rate)(equation, state))

    @property
    def doubt(self) -> float:
        return max(self.error, self.eigenvalue_error / EIGENVALUE_SLACK)


def _coarser_system(population: Population, grid: Grid, *, chain: bool) -> SteadySystem:
    coarser = coarser_grid(population, grid)
    tail = min(grid.tail_for(coarser.shape) * accuracy.COARSER**2, MOST_TAIL)
    return SteadySystem(population, dataclasses.replace(coarser, tail=tail), chain=chain)


def fluxes_name(chain: bool) -> str:
    return "Scharfetter–Gummel" if chain else "high-order"


def best_equilibrium(
    population: Population, grid: Grid, count: int, journal: Journal
) -> tuple[Equilibrium, int]:
    """Try each form until one is accurate enough. Return the best, and how many found a state.

    Raises:
        NotConverged: None of them found a state and its eigenvalues.
    """
    found, failure = [], NotConverged()
    for window, chain in _forms(population, grid):
        journal.say(f"Trying {fluxes_name(chain)} fluxes with grid.window={window}")
        tail = grid.tail or (CHAIN_TAIL if chain else STENCIL_TAIL)
        own = dataclasses.replace(grid, window=window, tail=tail)  # type: ignore[arg-type]
        try:
            found.append(latest := Equilibrium(population, own, count, journal, chain=chain))
            enough = ENOUGH_DOWNHILL if not chain and _downhill(population) else ENOUGH
            if latest.error < enough and latest.doubt < enough:
                return latest, len(found)
        except NotConverged as cause:
            failure = cause
    if all(each.error > accuracy.LIMIT for each in found):
        for each in found:
            each.observe_order()
    for first, second in itertools.permutations(found, 2):
        first.reconcile(second)
    best, least = None, math.inf
    for each in sorted(found, key=lambda each: each.error):
        try:
            if each.error < least and each.doubt < least:
                best, least = each, each.doubt
        except NotConverged as cause:
            failure = cause
    if best is None:
        raise failure
    return best, len(found)


def _forms(population: Population, grid: Grid) -> list[tuple[str, bool]]:
    """Return the windows to try, each with whether its fluxes are the chain's, likeliest first."""
    model, size = population.model, max(population.model.sizes)
    forms = [("fixed", True)] + [(grid.window, True)] * bool(moving_axes(grid, model))
    forms = forms if size <= FACTORED_AXES else []
    if size > 1 or exit_faces(model.variables) or model.parsed_processes.jumps:
        forms.append((grid.window, False))
    return forms[::-1] if _downhill(population) or model.noise_correlations else forms


def _downhill(population: Population) -> bool:
    """Whether drift so outweighs diffusion that the chain is of first order.

    With one variable that matters only if jumps keep the density wide.
    """
    model = population.model
    wide = max(model.sizes) == 2 or bool(model.parsed_processes.jumps)
    return wide and scattered_rates(model)[1] > ADVECTIVE


def _record(solver: Continuation, point: Point) -> layout.Record:
    """Return what a result saves of a stationary state. Slightly negative tails are stored as 0."""
    system: Any = solver.system
    point = system.polished(point)
    equation, densities = system.vector_field(0.0, point.frame), []
    for masses, mesh in zip(frames.masses(point), point.frame, strict=True):
        positive = np.maximum(masses, 0)
        densities.append(jax.device_put(Density(positive * (masses.sum() / positive.sum()), mesh)))
    series = linearisation.evaluated(equation, point.state).series
    return still_record(system.model, [x.equation for x in equation.members], densities, series)
