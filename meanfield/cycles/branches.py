"""Following periodic orbits from a Hopf point, stable or not, by pseudo-arclength continuation."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from meanfield.cycles import orbits
from meanfield.cycles.orbits import Closed, Orbit, Plane
from meanfield.cycles.shooters import CellShooter, Path, Shooter
from meanfield.errors import InputError, NotConverged
from meanfield.numerics.continuation import Branch

LONGEST_PERIOD = 10
"""A branch ends once its period is so many times its first."""

FIRST_STRIDE = 1 / 8
"""From an end of the range, the first stride is this share of an even one."""

SHRUNK = 0.1
"""An orbit with this share of the branch's greatest amplitude has all but vanished."""

BEYOND = 4.0
"""Towards a Hopf point, an orbit may be guessed up to so many chords from a member."""

GROWING = 1 + 1e-7
"""A multiplier of a greater size than this grows."""

FOLD_ANGLE, DOUBLING_ANGLE = 1e-2, 1e-6
"""A multiplier that crosses within these angles of 1 and of −1 is real."""

CELL_TOLERANCE, DENSITY_TOLERANCE = 1e-6, 0.02
"""The share of the way between two members to which a bifurcation is located."""


class Member(NamedTuple):
    """One orbit on a branch, with its Floquet multipliers."""

    found: Closed
    multipliers: np.ndarray
    """The Floquet multipliers, without the 1 that a shift in time gives."""

    @property
    def value(self) -> float:
        return self.found.orbit.value

    @property
    def growing(self) -> int:
        return int((np.abs(self.multipliers) > GROWING).sum())


class Bifurcation(NamedTuple):
    kind: str
    value: float
    period: float


def shrunk(swings: Sequence[float]) -> bool:
    """Whether orbits with these amplitudes have all but ended in a Hopf point."""
    return len(swings) > 2 and swings[-1] < min(swings[-2], SHRUNK * max(swings))


class OrbitBranch(Branch[Member]):
    """The periodic orbits over a `span` of a parameter, each with a `count` of multipliers."""

    def __init__(self, shooter: Shooter, span: tuple[float, float], count: int):
        super().__init__(span)
        self.shooter, self._count = shooter, count

    def from_hopf(self, centre: Orbit, beside: np.ndarray, points: int) -> Iterator[Member]:
        """Yield the orbits that grow from the `centre` at a Hopf point, through a state `beside`
        it.
        """
        still = Path(centre.state, {"readout": np.zeros(1)})
        start, guide = (
            Member(Closed(orbit, still, 0 * beside), np.zeros(0))
            for orbit in (centre, centre._replace(state=beside))
        )
        first = self.on_chord(start, guide, 1)
        return self._members(start, first, float(np.linalg.norm(self.chord(start, first))), points)

    def from_end(self, first: Closed, points: int) -> Iterator[Member]:
        """Yield the orbits that follow from the `first`, which is at an end of the range."""
        return self._members(None, self._member(first), FIRST_STRIDE / points, points)

    def _members(
        self, before: Member | None, first: Member, stride: float, points: int
    ) -> Iterator[Member]:
        """Yield orbits up to the range's end or a Hopf point, or until the period runs away."""
        swings, inside = [0.0] * (before is not None), first.value == self.inside(first.value)
        for member in itertools.chain([first], self.follow(before, first, stride, points)):
            yield member
            swings.append(member.found.amplitude)
            if shrunk(swings) or not inside:
                return
            if member.found.orbit.period > LONGEST_PERIOD * first.found.orbit.period:
                raise NotConverged("the period grows without bound, as near a homoclinic orbit")

    def chord(self, a: Member, b: Member) -> np.ndarray:
        moved = self.shooter.gap(b.found.orbit.state, a.found.orbit.state) / self.shooter.breadth
        return np.append(moved, (b.value - a.value) / self.width)

    def between(self, a: Member, b: Member, share: float) -> Orbit:
        first, second = a.found.orbit, b.found.orbit
        state = first.state + share * self.shooter.gap(second.state, first.state)
        period = first.period * (second.period / first.period) ** share
        return Orbit(state, period, first.value + share * (second.value - first.value))

    def corrected(
        self, guess: Orbit, normal: np.ndarray | None, near: Member, *, ahead: bool
    ) -> Member:
        plane = None
        if normal is not None:
            normal = normal / np.linalg.norm(normal)
            plane = Plane(normal[:-1] / self.shooter.breadth, normal[-1], self.width)
        return self._member(self._closed(guess, plane))

    def longest_share(self, a: Member, b: Member) -> float:
        """Let a shrinking orbit lose at most half its amplitude, to pass no Hopf point."""
        loss = a.found.amplitude - b.found.amplitude
        return b.found.amplitude / (2 * loss) if loss > 0 else np.inf

    def at(self, value: float, members: Sequence[Member]) -> Closed | None:
        """Return the first stable orbit that the branch has at a `value`.

        The square of the amplitude is nearly linear in the value, even next to a Hopf point, so
        this also reaches the small orbits between such a point and the nearest member.
        """
        pairs = [(a, b, 1.0) for a, b in itertools.pairwise(members)]
        if len(members) > 1:
            ends = (members[1], members[0]), (members[-2], members[-1])
            pairs += [(a, b, BEYOND) for a, b in ends if b.found.amplitude < a.found.amplitude]
        for a, b, reach in pairs:
            share = (value - a.value) / (b.value - a.value or np.nan)
            first, second = a.found.amplitude, b.found.amplitude
            square = first**2 + share * (second**2 - first**2)
            if 0 <= share <= reach and square > 0 and not a.growing + b.growing:
                along = share * (first + second) / (first + np.sqrt(square))
                guess = self.between(a, b, along)
                return self._closed(guess._replace(value=value), None)
        return None

    def bifurcations(self, members: Sequence[Member]) -> Iterator[Bifurcation]:
        """Yield the places where a multiplier crosses the unit circle.

        A crossing at 1 is a fold, and counts only if the branch turns there.
        """
        for index, (a, b) in enumerate(itertools.pairwise(members)):
            mode, last = sorted([a.growing, b.growing])
            while mode < last:
                found = self._crossing(a, b, mode)
                angle = abs(np.angle(found.multipliers[mode]))
                near = [each.value for each in members[max(index - 1, 0) : index + 3]]
                strides, beyond = np.diff(near), not min(near) <= found.value <= max(near)
                turns = beyond or strides.min() < 0 < strides.max()
                kind = "fold" if angle < FOLD_ANGLE else "torus"
                kind = "period_doubling" if angle > np.pi - DOUBLING_ANGLE else kind
                mode += 1 + (kind == "torus")
                if kind != "fold" or turns:
                    yield Bifurcation(kind, found.value, found.found.orbit.period)

    def _crossing(self, a: Member, b: Member, mode: int) -> Member:
        """Return the orbit between two at which one multiplier lies on the unit circle."""
        tolerance = CELL_TOLERANCE if isinstance(self.shooter, CellShooter) else DENSITY_TOLERANCE
        tried = {0.0: a, 1.0: b}
        return tried[self.zero(lambda m: abs(m.multipliers[mode]) - GROWING, tried, tolerance)]

    def _closed(self, guess: Orbit, plane: Plane | None) -> Closed:
        try:
            return orbits.closed(self.shooter, guess, plane)
        except InputError:
            raise NotConverged("it leads to a value that the model cannot have") from None

    def _member(self, found: Closed) -> Member:
        return Member(found, orbits.multipliers(self.shooter, found, self._count, across=True))
