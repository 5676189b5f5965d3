"""The branches and crossings along one parameter."""

import dataclasses
from collections.abc import Callable

import numpy as np

from meanfield.bifurcation import crossings
from meanfield.bifurcation.crossings import Crossing
from meanfield.bifurcation.refinement import refined
from meanfield.density.error.moments import LEAST_FLUX
from meanfield.errors import NotConverged
from meanfield.models.faces import exit_faces
from meanfield.numerics import accuracy
from meanfield.numerics.continuation import AT_END, is_steep
from meanfield.stationary.continuation import Continuation, Stationary
from meanfield.stationary.densities import DensitySystem
from meanfield.stationary.system import System

SAME_VALUE, SAME_PLACE = 1e-4, 0.1
"""Two crossings are one within this share of the range, and this distance along a branch."""

NEAR = 0.02
"""The share of the range within which a state is next to a turn of the branch."""

COARSE_GAP = 0.5
"""The gap to the finer grid over the error of the branch's own, at second order."""


@dataclasses.dataclass
class Diagram:
    """The branches of stationary states along a parameter, their bifurcations, and what could not
    be found.
    """

    continuation: Continuation
    branches: list[list[Stationary]] = dataclasses.field(default_factory=list)
    crossings: list[Crossing] = dataclasses.field(default_factory=list)
    failures: list[str] = dataclasses.field(default_factory=list)

    @property
    def system(self) -> System:
        return self.continuation.system

    @property
    def states(self) -> list[Stationary]:
        return [state for branch in self.branches for state in branch]


def follow(continuation: Continuation, name: str, points: int, say: Callable) -> Diagram:
    """Follow a branch from the range's start and, unless it gets to the end, another from there."""
    system, span, diagram = continuation.system, continuation.span, Diagram(continuation)
    for end in (0, 1):
        branch: list[Stationary] = []
        try:
            for state in continuation.branch(end, points):
                say(f"{name} = {state.point.value:.5g}: eigenvalue {state.spectrum.values[0]:.4g}")
                branch.append(state)
        except NotConverged as cause:
            place = (
                f"beyond {name}={branch[-1].point.value:.6g}"
                if branch
                else f"at {name}={span[end]:g}"
            )
            diagram.failures.append(
                f"No stationary state was found {place}: {cause}. "
                "Use scan to see what runs do there."
            )
        if branch:
            diagram.branches.append(refined(continuation, branch))
        if branch and branch[-1].place[-1] > 1 - AT_END:
            break

    finer = None
    if isinstance(system, DensitySystem):
        finer = continuation.on(system.finer(), "finer")
    width = abs(span[1] - span[0])
    # Branches meet at a pitchfork, where the one that goes straight through locates it best.
    found = [each for branch in diagram.branches for each in crossings.brackets(branch)]
    for bracket in sorted(found, key=_turning):
        try:
            new = crossings.locate(continuation, bracket, rough=finer is not None)
            slack = (SAME_VALUE if finer is None else NEAR if _turning(bracket) else 0) * width
            if not any(_same(old, new, slack) for old in diagram.crossings):
                new = new if finer is None else crossings.sharpened(finer, bracket, new)
        except NotConverged as cause:
            ends = sorted(state.point.value for state in bracket.states)
            diagram.failures.append(
                f"Stability changes near {name}={ends[0]:.6g} to {ends[-1]:.6g}, but the "
                f"bifurcation could not be located: {cause}. Use scan to see what runs do there."
            )
            continue
        if not any(_same(old, new, slack) for old in diagram.crossings):
            say(f"{new.kind} bifurcation at {name} = {new.value:.6g} ± {new.error:.1g}")
            diagram.crossings.append(new)
    diagram.crossings.sort(key=lambda crossing: crossing.value)
    if (
        finer is not None
        and isinstance(system, DensitySystem)
        and exit_faces(system.model.variables)
    ):
        diagram.failures += _doubtful_fluxes(diagram, finer, name)
    return diagram


def _doubtful_fluxes(diagram: Diagram, finer: Continuation, name: str) -> list[str]:
    """Return a warning of the states whose flux is not the `finer` grid's.

    Next to a fold none is.
    """
    near, doubtful = NEAR * abs(finer.width), []
    for point in (state.point for state in diagram.states):
        if any(abs(point.value - each.value) < near for each in diagram.crossings):
            continue
        ours = diagram.continuation.series(point)["flux"]
        try:
            theirs = finer.series(finer.newton_correct(finer.system.prolong(point)))["flux"]
            error = accuracy.estimate(
                theirs, ours, scale=np.abs(ours).max() + LEAST_FLUX, gap=COARSE_GAP
            )
        except NotConverged:
            error = np.inf
        doubtful += [f"{point.value:.5g}"] * (error > accuracy.LIMIT)
    listed = f"{name}={', '.join(doubtful)}"
    warning = f"The flux is off by over {accuracy.LIMIT:.0%} at {listed}; use more grid.cells."
    return [warning] if doubtful else []


def _turning(bracket: crossings.Bracket) -> bool:
    chord = bracket.states[-1].place - bracket.states[0].place
    return len(bracket.states) > 2 or is_steep(chord)


def _same(old: Crossing, new: Crossing, slack: float) -> bool:
    same_place = np.linalg.norm(old.state.place - new.state.place) < SAME_PLACE
    close = abs(old.value - new.value) <= old.error + new.error + slack
    return bool(old.kind == new.kind and same_place and close)
