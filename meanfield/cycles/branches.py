"""Following periodic orbits from a Hopf point, stable or not, by pseudo-arclength continuation."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.cycles import orbits
from meanfield.cycles.orbits import Closed, Orbit, Plane
from meanfield.cycles.shooters import CellShooter, Shooter
from meanfield.errors import InputError, NotConverged

LONGEST_PERIOD = 10
"""A branch ends once its period is so many times its first."""


class Member(NamedTuple):
    found: Closed
    multipliers: np.ndarray
    """Without the 1 of a shift in time."""

    @property
    def value(self) -> float:
        return self.found.orbit.value

    @property
    def growing(self) -> int:
        return int((np.abs(self.multipliers) > 1 + 1e-7).sum())


class Bifurcation(NamedTuple):
    kind: str
    value: float
    period: float


def shrunk(swings: Sequence[float]) -> bool:
    """Whether orbits with these amplitudes have all but ended in a Hopf point."""
    return len(swings) > 2 and swings[-1] < min(swings[-2], max(swings) / 10)


class Branch:
    def __init__(self, shooter: Shooter, span: tuple[float, float], count: int):
        self.shooter, self._span, self._count = shooter, sorted(span), count
        self._unit = abs(span[1] - span[0])

    def from_hopf(self, centre: Orbit, beside: np.ndarray, points: int) -> Iterator[Member]:
        """From the `centre` at a Hopf point, through a state `beside` it."""
        guess = centre._replace(state=beside)
        return self._members(centre, 0.0, self._closed(guess, self._plane(centre, guess)), points)

    def from_end(self, first: Closed, points: int) -> Iterator[Member]:
        """From an orbit at an end of the range."""
        yield self._member(first)
        value = first.orbit.value + (np.mean(self._span) - first.orbit.value) / (4 * points)
        second = self._closed(first.orbit._replace(value=float(value)), None)
        yield from self._members(first.orbit, first.amplitude, second, points)

    def _members(
        self, before: Orbit, swing: float, latest: Closed, points: int
    ) -> Iterator[Member]:
        """They end with the range, at a Hopf point, or as the period grows without bound."""
        stride, swings = self._distance(before, latest.orbit), [swing, latest.amplitude]
        least, longest = stride / 64, LONGEST_PERIOD * before.period
        for _ in range(12 * points):
            yield self._member(latest)
            orbit, shrinking = latest.orbit, swings[-1] < swings[-2]
            if not self._span[0] < orbit.value < self._span[1] or shrunk(swings):
                return
            if orbit.period > longest:
                raise NotConverged("the period grows without bound, as near a homoclinic orbit")
            last, reach = self._distance(before, orbit), self._unit / (points - 1)
            share = min(stride / last, reach / (abs(orbit.value - before.value) + 1e-300))
            share = min(share, 0.5 * swings[-1] / (swings[-2] - swings[-1])) if shrinking else share
            while True:
                try:
                    latest = self._following(before, orbit, share)
                    break
                except NotConverged:
                    if (share := share / 2) * last < least:
                        raise
            before, swings = orbit, [*swings, latest.amplitude]
            stride = min(1.7 * share * last, 1.5 / (points - 1))
        raise NotConverged("the branch does not leave the range")

    def at(self, value: float, members: Sequence[Member]) -> Closed | None:
        """The first stable orbit that the branch has at a `value`.

        The square of the amplitude is nearly linear in the value, even next to a Hopf point, so
        this also reaches the small orbits between such a point and the nearest member.
        """
        pairs = [(a, b, 1.0) for a, b in itertools.pairwise(members)]
        if len(members) > 1:
            ends = (members[1], members[0]), (members[-2], members[-1])
            pairs += [(a, b, 4.0) for a, b in ends if b.found.amplitude < a.found.amplitude]
        for a, b, reach in pairs:
            share = (value - a.value) / (b.value - a.value or np.nan)
            first, second = a.found.amplitude, b.found.amplitude
            square = first**2 + share * (second**2 - first**2)
            if 0 <= share <= reach and square > 0 and not a.growing + b.growing:
                along = share * (first + second) / (first + np.sqrt(square))
                guess = self._between(a.found.orbit, b.found.orbit, along)
                return self._closed(guess._replace(value=value), None)
        return None

    def bifurcations(self, members: Sequence[Member]) -> Iterator[Bifurcation]:
        """Where a multiplier crosses the unit circle. At 1, that counts if the branch turns."""
        for index, (a, b) in enumerate(itertools.pairwise(members)):
            mode, last = sorted([a.growing, b.growing])
            while mode < last:
                found = self._crossing(a, b, mode)
                angle = abs(np.angle(found.multipliers[mode]))
                near = [each.value for each in members[max(index - 1, 0) : index + 3]]
                strides, beyond = np.diff(near), not min(near) <= found.value <= max(near)
                turns = beyond or strides.min() < 0 < strides.max()
                kind = "fold" if angle < 1e-2 else "torus"
                kind = "period_doubling" if angle > np.pi - 1e-6 else kind
                mode += 1 + (kind == "torus")
                if kind != "fold" or turns:
                    yield Bifurcation(kind, found.value, found.found.orbit.period)

    def _crossing(self, a: Member, b: Member, mode: int) -> Member:
        tried, ends = {0.0: a, 1.0: b}, (a.found.orbit, b.found.orbit)

        def excess(share: float) -> float:
            if share not in tried:
                tried[share] = self._member(
                    self._closed(self._between(*ends, share), self._plane(*ends))
                )
            return abs(tried[share].multipliers[mode]) - (1 + 1e-7)

        tolerance = 1e-6 if isinstance(self.shooter, CellShooter) else 0.02
        share = scipy.optimize.brentq(excess, 0, 1, xtol=tolerance)
        excess(share)
        return tried[share]

    def _following(self, a: Orbit, b: Orbit, share: float) -> Closed:
        guess = self._between(a, b, 1 + share)
        inside = float(np.clip(guess.value, self._span[0], self._span[1]))
        if inside != guess.value:  # land on the range's end
            guess = self._between(a, b, (inside - a.value) / (b.value - a.value))
            return self._closed(guess._replace(value=inside), None)
        found = self._closed(guess, self._plane(a, b))
        if self._distance(guess, found.orbit) > 0.7 * share * self._distance(a, b):
            raise NotConverged("the branch turns too sharply")
        return found

    def _closed(self, guess: Orbit, plane: Plane | None) -> Closed:
        try:
            return orbits.closed(self.shooter, guess, plane)
        except InputError:
            raise NotConverged("it leads to a value that the model cannot have") from None

    def _member(self, found: Closed) -> Member:
        return Member(found, orbits.multipliers(self.shooter, found, self._count, across=True))

    def _between(self, a: Orbit, b: Orbit, share: float) -> Orbit:
        state = a.state + share * self.shooter.gap(b.state, a.state)
        return Orbit(
            state, a.period * (b.period / a.period) ** share, a.value + share * (b.value - a.value)
        )

    def _distance(self, a: Orbit, b: Orbit) -> float:
        moved = np.linalg.norm(self.shooter.gap(b.state, a.state)) / self.shooter.breadth
        return float(np.hypot(moved, (b.value - a.value) / self._unit))

    def _plane(self, a: Orbit, b: Orbit) -> Plane:
        length = self._distance(a, b)
        moved = self.shooter.gap(b.state, a.state) / self.shooter.breadth**2
        return Plane(moved / length, (b.value - a.value) / self._unit / length, self._unit)
