"""The branches of periodic orbits that begin at a diagram's Hopf points."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from meanfield.bifurcation.crossings import Crossing
from meanfield.bifurcation.diagram import Diagram
from meanfield.bifurcation.rhythms import Cycle, is_focus
from meanfield.cycles import orbits
from meanfield.cycles.branches import Bifurcation, Member, OrbitBranch, shrunk
from meanfield.cycles.orbits import Closed, Orbit
from meanfield.errors import NotConverged
from meanfield.stationary.continuation import Stationary

VERTICAL = 1e-9
"""Cycles whose values differ by under this share lean to neither side of their Hopf point."""


@dataclasses.dataclass
class Periodic:
    """The branches of periodic orbits in a diagram, their bifurcations, and what could not be
    found.
    """

    branch: OrbitBranch
    branches: list[list[Member]] = dataclasses.field(default_factory=list)
    bifurcations: list[Bifurcation] = dataclasses.field(default_factory=list)
    criticality: dict[float, str | None] = dataclasses.field(default_factory=dict)
    """Whether each Hopf point is supercritical or subcritical, by its value of the parameter."""
    failures: list[str] = dataclasses.field(default_factory=list)

    def add(self, members: list[Member]) -> None:
        self.branches.append(members)
        try:
            self.bifurcations.extend(self.branch.bifurcations(members))
        except NotConverged as cause:
            self.failures.append(
                f"A change in the cycles' stability was not located: {cause}. The result's "
                "cycle_stable shows between which two cycles it lies."
            )

    def cycle(self, value: float) -> Cycle | None:
        """Return the stable cycle at a `value` of the parameter, if a branch has one there."""
        try:
            found = next(
                filter(None, (self.branch.at(value, each) for each in self.branches)), None
            )
        except NotConverged:
            return None
        return None if found is None else Cycle(*_extremes(found), found.orbit.period, True)

    def arrays(self) -> xr.Dataset:
        """Return the orbits as the arrays of a result."""
        members = [member for branch in self.branches for member in branch]
        if not members:
            return xr.Dataset()
        peaks, troughs = zip(*(_extremes(member.found) for member in members), strict=True)
        values = np.array([member.multipliers for member in members])
        by_cycle: dict[str, Any] = {
            "value": [member.value for member in members],
            "branch": [number for number, branch in enumerate(self.branches) for _ in branch],
            "period": [member.found.orbit.period for member in members],
            "stable": np.array([not member.growing for member in members], np.int8),
        }
        return xr.Dataset(
            {f"cycle_{name}": ("cycle", array) for name, array in by_cycle.items()}
            | {
                "cycle_peak": (("cycle", "variable"), np.array(peaks)),
                "cycle_trough": (("cycle", "variable"), np.array(troughs)),
            }
            | {
                "multiplier_size": (("cycle", "multiplier"), np.abs(values)),
                "multiplier_angle": (("cycle", "multiplier"), np.angle(values)),
            }
        )


def follow(
    diagram: Diagram, branch: OrbitBranch, name: str, points: int, say: Callable
) -> Periodic:
    """Follow the orbits from each Hopf point, and from the rhythm at any end of the range that
    those do not reach.
    """
    found, reached = Periodic(branch), set[float]()
    hopfs = [crossing for crossing in diagram.crossings if crossing.period]

    def gathered(
        start: Callable[[], Iterator[Member]], value: float, most: int | None
    ) -> list[Member]:
        members: list[Member] = []
        try:
            for member in itertools.islice(start(), most):
                say(f"cycle at {name} = {member.value:.6g}: period {member.found.orbit.period:.6g}")
                members.append(member)
        except NotConverged as cause:
            place = f"beyond {members[-1].value:.6g}" if members else "there"
            found.failures.append(
                f"From {name}={value:.6g}, no cycle was found {place}: {cause}. "
                "Use scan to see what runs do there."
            )
        if members and most is None:
            found.add(members)
        if hopfs and shrunk([member.found.amplitude for member in members]):
            reached.add(min((h.value for h in hopfs), key=lambda v: abs(v - members[-1].value)))
        return members

    for hopf in hopfs:
        most = 2 if hopf.value in reached else None  # enough for its kind, as the rest is known
        members = gathered(
            functools.partial(_from_hopf, diagram, branch, hopf, points), hopf.value, most
        )
        found.criticality[hopf.value] = _criticality(hopf, members)
    for state in filter(is_focus, diagram.states):
        value, ends = state.point.value, [each[-1].value for each in found.branches]
        if (
            value in diagram.continuation.span
            and value not in ends
            and not (ends and found.failures)
        ):
            gathered(functools.partial(_from_end, branch, state, points), value, None)
    found.bifurcations.sort(key=lambda each: each.value)
    return found


def _from_end(branch: OrbitBranch, state: Stationary, points: int) -> Iterator[Member]:
    stretch = 2 * np.pi / abs(state.spectrum.values[0].imag)
    return branch.from_end(orbits.reached(branch.shooter, stretch, state.point.value), points)


def _from_hopf(
    diagram: Diagram, branch: OrbitBranch, hopf: Crossing, points: int
) -> Iterator[Member]:
    point, mode = hopf.state.point, hopf.state.spectrum.vectors[:, hopf.mode]
    assert hopf.period is not None
    centre, beside = diagram.system.onset(branch.shooter, point, mode, hopf.period)
    return branch.from_hopf(Orbit(centre, hopf.period, point.value), beside, points)


def _criticality(hopf: Crossing, members: list[Member]) -> str | None:
    """Say whether a Hopf point is supercritical: whether its cycles grow towards the side on which
    the mode is unstable.
    """
    if len(members) < 2 or abs(members[1].value - members[0].value) < VERTICAL * abs(hopf.value):
        return None
    outwards = (members[1].value - members[0].value) * hopf.slope > 0
    return "supercritical" if outwards else "subcritical"


def _extremes(found: Closed) -> tuple[np.ndarray, np.ndarray]:
    means = found.smooth("mean")
    return means.max(axis=0), means.min(axis=0)
