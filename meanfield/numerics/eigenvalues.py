"""The eigenvalues that decide stability: the rightmost of a Jacobian, or the largest of a map.

The rightmost need not be near zero. Slow modes may crowd round the origin, while one that grows or
turns quickly lies far from it. So each way of searching here covers every modulus.

- A small matrix gives all its eigenvalues.
- One that can be factored is inverted about a ladder of shifts, from its slowest rate to its
  fastest. Arnoldi's method at each rung shows the eigenvalues of about that modulus. Any that has
  not settled, and might lie to the right of those found, gets a shift of its own.
- Otherwise Arnoldi's method works on exp(JT), whose largest eigenvalues are J's rightmost.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from meanfield.errors import NotConverged
from meanfield.numerics import krylov
from meanfield.numerics.jacobians import Flow, Invertible, Jacobian
from meanfield.numerics.krylov import Product

EPSILON = float(np.finfo(float).eps)

ILL_SCALED = 1e3
"""A whole matrix is not used if its rounding is over so many times the Jacobian's own `noise`."""

REAL = 1e-6
"""An imaginary part under this share of the modulus comes from a double real eigenvalue."""

FIRST_SHIFT, RUNG = 0.1, 10.0
"""The ladder starts at this share of the slowest rate, and rises by this factor."""

LEAST_SOLVES, MOST_SOLVES = 16, 64
"""Of Arnoldi's method at one shift, besides a few for each eigenvalue that is wanted."""

MOST_CLOSE_LOOKS = 16
"""How many shifts may be spent on values that the ladder leaves in doubt."""

SETTLED, SAME = 1e-8, 1e-4
"""The relative error at which an eigenvalue has settled, and the gap at which two are one."""

TIED = 0.1
"""A mode may be passed over for one that decays faster by no more than this share of its rate."""

FLOW_SETTLED, FLOW_NOISE = 1e-4, 1e-7
"""The same for exp(JT), which works in float32, and its noise as a share of the fastest found."""

HARMLESS = 0.92
"""Crowded modes that shrink by this factor in the time T need not be told apart."""

HINT_WEIGHT = 100
"""How much a hint counts in Arnoldi's start, against a random vector."""

FLOOR = 1e-8
"""A residual this small settles an eigenvalue of a map, even one that is zero."""


class Spectrum(NamedTuple):
    """Eigenvalues by falling real part, the upper of a pair first, with vectors as columns."""

    values: np.ndarray
    vectors: np.ndarray
    noise: float = 0.0
    """A growth rate that is this small cannot be told from zero."""
    searched: float = math.inf
    """No mode grows unseen whose eigenvalue has a smaller modulus than this."""
    doubtful: bool = False
    """Whether there is a sign that a mode beyond that may grow."""

    @property
    def growth(self) -> np.ndarray:
        """The real parts, with 0 for those that are only rounding."""
        return np.where(np.abs(self.values.real) > self.noise, self.values.real, 0)

    @property
    def stable(self) -> bool:
        return not (self.growth > 0).any()

    def only(self, chosen: np.ndarray | slice) -> "Spectrum":
        return self._replace(values=self.values[chosen], vectors=self.vectors[:, chosen])


def rightmost(jacobian: Jacobian, count: int, hint: np.ndarray | None = None) -> Spectrum:
    """Return the `count` eigenvalues of greatest real part. A `hint` is rich in their vectors."""
    if not isinstance(jacobian, Invertible):
        assert isinstance(jacobian, Flow)
        found = _by_flow(jacobian, count, hint)
    elif (matrix := _well_scaled(jacobian)) is not None:
        found = Spectrum(*np.linalg.eig(matrix), max(jacobian.noise, EPSILON * jacobian.bound()))
    else:
        found = _Ladder(jacobian, count).climbed()
    values = _tidied(found.values, found.noise)
    found = found._replace(values=values, vectors=found.vectors.astype(complex))
    return found.only(np.lexsort((-values.imag, -values.real))[:count])


def nearest(jacobian: Jacobian, value: complex, count: int) -> complex:
    """Return the eigenvalue nearest a `value`, one of the `count` rightmost of a similar J."""
    if isinstance(jacobian, Invertible) and jacobian.size > MOST_SOLVES:
        # To the right of it, so that the shift is no eigenvalue.
        shift = value + TIED * abs(value.real) + SAME * abs(value) + ILL_SCALED * jacobian.noise
        inverse = jacobian.inverse(shift if shift.imag else shift.real)
        start = inverse(np.random.default_rng(0).normal(size=jacobian.size))
        values = shift + 1 / largest(inverse, [start], 2, SETTLED, MOST_SOLVES)[0].values
    else:
        values = rightmost(jacobian, count).values
    return complex(values[np.abs(values - value).argmin()])


def largest(
    product: Product,
    starts: Sequence[np.ndarray],
    count: int,
    tolerance: float,
    most: int,
    *,
    harmless: float = 0.0,
) -> tuple[Spectrum, np.ndarray]:
    """Return the `count` largest eigenvalues of a map, and the residual of each that is unsettled.

    It stops once they have settled to the `tolerance`, or after the `most` products. Those smaller
    than `harmless` are waited for only a quarter as long.
    """
    for ritz in krylov.arnoldi(product, starts, count * len(starts) + 1, most):
        values, residuals = ritz.values[:count], ritz.residuals[:count]
        settled = residuals < tolerance * np.abs(values) + FLOOR
        if (settled | (np.abs(values) < harmless) & (len(ritz.basis) >= most / 4)).all():
            break
    return Spectrum(values, ritz.vectors(slice(count))), np.where(settled, 0, residuals)


def _well_scaled(jacobian: Invertible) -> np.ndarray | None:
    """Return the whole matrix, unless its fastest rates would drown the slow ones in rounding."""
    drowned = EPSILON * jacobian.bound() > ILL_SCALED * jacobian.noise
    return None if drowned and jacobian.size > MOST_SOLVES else jacobian.whole()


def _tidied(values: np.ndarray, noise: float) -> np.ndarray:
    real = np.abs(values.imag) <= REAL * np.abs(values) + noise
    return np.where(real, values.real, values).astype(complex)


def _by_flow(jacobian: Flow, count: int, hint: np.ndarray | None) -> Spectrum:
    random, time = np.random.default_rng(0), jacobian.time
    starts = [*map(jacobian.flow, random.normal(size=(1 + jacobian.crowded, jacobian.size)))]
    if hint is not None and not jacobian.crowded:
        starts[0] = HINT_WEIGHT * hint / np.linalg.norm(hint) + starts[0] / np.linalg.norm(
            starts[0]
        )
    most, harmless = 32 * count + 96, HARMLESS * jacobian.crowded
    found, doubts = largest(jacobian.flow, starts, count, FLOW_SETTLED, most, harmless=harmless)
    factors, vectors = found.values, found.vectors
    # The logarithm gives the frequency but for whole turns, which J itself tells.
    images = [jacobian.product(v.real) + 1j * jacobian.product(v.imag) for v in vectors.T]
    turning = np.einsum("ij,ji->i", images, vectors.conj()).imag
    turning[np.abs(turning) * time < FLOW_SETTLED] = 0  # a double one, split by rounding
    values = np.log(np.abs(factors)) / time + 1j * turning
    if values.imag.sum() < -FLOW_SETTLED * np.abs(values.imag).sum():  # of a pair that was cut
        values[-1], vectors[:, -1] = values[-1].conj(), vectors[:, -1].conj()
    unsure = (doubts > 0) & (np.abs(np.abs(factors) - 1) < doubts)
    noise = max(jacobian.noise, FLOW_NOISE * np.abs(values).max())
    return Spectrum(values, vectors, noise, *((0.0, True) if unsure.any() else ()))


class _Doubt(NamedTuple):
    """A value that has not settled, and how far from it an eigenvalue may lie."""

    value: complex
    reach: float


class _Ladder:
    """The search by shifts. Of each complex pair, it keeps only the upper until the end."""

    def __init__(self, jacobian: Invertible, count: int):
        self._jacobian, self._count = jacobian, count
        self._values, self._vectors = np.zeros(0, complex), np.zeros((jacobian.size, 0), complex)
        self._doubts: list[_Doubt] = []
        self._cleared: list[tuple[complex, float]] = []
        """Discs, by centre and radius, in which every eigenvalue is known."""

    def climbed(self) -> Spectrum:
        """Look about each rung, and then at what is still in doubt. Return all that has settled."""
        half, bound = math.sqrt(RUNG), self._jacobian.bound()
        low, shift = 0.0, FIRST_SHIFT * self._jacobian.slow
        while low <= bound:
            band = low, half * shift
            self._look(shift, lambda z, band=band: (abs(z) >= band[0]) & (abs(z) <= band[1]))  # type: ignore[misc]
            low = max(half * shift, self._cleared[-1][1] - shift)
            shift = half * low
        for _ in range(MOST_CLOSE_LOOKS):
            if not (doubts := self._open_doubts()):
                break
            self._look_closely(max(doubts, key=lambda doubt: doubt.value.real + doubt.reach))
        if not self._values.size:
            raise NotConverged("Arnoldi's iteration did not converge")
        growing = [d for d in self._open_doubts() if d.value.real + d.reach > self._jacobian.noise]
        searched = min((max(abs(d.value) - d.reach, 0) for d in growing), default=math.inf)
        pairs = self._values.imag > 0
        values = np.append(self._values, self._values[pairs].conj())
        vectors = np.hstack([self._vectors, self._vectors[:, pairs].conj()])
        return Spectrum(values, vectors, self._jacobian.noise, searched, bool(growing))

    def _look_closely(self, doubt: _Doubt) -> None:
        self._doubts.remove(doubt)
        value, reach = doubt
        shift = value + max(reach / 2, SAME * abs(value))
        self._look(shift if value.imag else shift.real, lambda z: abs(z - value) <= 2 * reach)

    def _look(self, shift: complex, concerns: Callable[[np.ndarray], np.ndarray]) -> None:
        """Run Arnoldi's method about a `shift`, until no value that `concerns` it is in doubt."""
        first, noise = not self._cleared, self._jacobian.noise
        inverse, random = self._jacobian.inverse(shift), np.random.default_rng(len(self._cleared))
        starts = [*map(inverse, random.normal(size=(1 + first, self._jacobian.size)))]
        most = MOST_SOLVES + 8 * self._count * len(starts)
        for ritz in krylov.arnoldi(inverse, starts, LEAST_SOLVES, most, every=4):
            distances = 1 / np.where(ritz.values == 0, EPSILON**2, ritz.values)
            values, errors = _tidied(shift + distances, noise), ritz.residuals * abs(distances) ** 2
            errors += EPSILON * abs(ritz.values[0]) * abs(distances) ** 2
            settled = errors < SETTLED * np.abs(values) + noise
            new = self._unknown(values, settled & (values.imag >= 0))
            known = np.append(self._values, values[new])
            wanted = concerns(values)
            if np.sum(1 + (known.imag > 0)) < self._count:
                wanted[: self._count + 1] = True
            reaches = errors / math.sqrt(len(values) / 4)
            doubtful = wanted & ~settled & (values.imag >= 0)
            doubtful &= values.real + reaches > self._line(known)
            if not doubtful.any():
                break
        self._values, self._vectors = known, np.hstack([self._vectors, ritz.vectors(new)])
        unsettled = np.abs(distances[~settled]) - errors[~settled]
        radius = max(unsettled[0], 0) if unsettled.size else abs(distances[-1])
        self._cleared.append((shift, min(radius, np.abs(distances[settled]).max(initial=0))))
        self._doubts += map(_Doubt, values[doubtful].tolist(), reaches[doubtful].tolist())

    def _unknown(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the places of the `chosen` values that are new. A double one counts twice."""
        unmatched, new = list(self._values), []
        for place in np.flatnonzero(chosen):
            gaps = np.abs(np.array(unmatched) - values[place])
            if unmatched and gaps.min() <= SAME * abs(values[place]) + 2 * self._jacobian.noise:
                unmatched.pop(gaps.argmin())
            else:
                new.append(place)
        return np.array(new, int)

    def _line(self, known: np.ndarray) -> float:
        """Return the real part that an eigenvalue must pass to displace one of the `known`."""
        rates = np.sort(np.repeat(known.real, 1 + (known.imag > 0)))[::-1]
        if rates.size < self._count:
            return -math.inf
        return rates[self._count - 1] + TIED * abs(rates[self._count - 1])

    def _open_doubts(self) -> list[_Doubt]:
        line = self._line(self._values)
        return [
            doubt
            for doubt in self._doubts
            if doubt.value.real + doubt.reach > line
            and not any(abs(doubt.value - at) + doubt.reach < r for at, r in self._cleared)
        ]
