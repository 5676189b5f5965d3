"""Following stationary states along a parameter, round folds too.

Distance along a branch is measured in a few coordinates: the parameter, and each variable's mean
and spread. They keep their meaning when the mesh under a density changes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from meanfield.errors import NotConverged
from meanfield.stationary import algebra, delays
from meanfield.stationary.algebra import Spectrum
from meanfield.stationary.system import Point, System, VectorField

NEWTON_STEPS = 12
NEUTRAL = 3e-3
"""A mode that a symmetry could make is left out, if it is slower than this share of the fastest."""

MOMENT_UNIT = 0.25
"""A change of the moments by this fraction of the domain counts as much as the whole range."""


class Stationary(NamedTuple):
    point: Point
    moments: np.ndarray
    place: np.ndarray
    """Its coordinates, of which the last is the parameter's way through its range, from 0 to 1."""
    spectrum: Spectrum

    @property
    def growth(self) -> np.ndarray:
        """The leading modes' rates, with 0 for those that are only rounding."""
        rates = self.spectrum.values.real
        return np.where(np.abs(rates) > 1e-7 * np.abs(self.spectrum.values).max(), rates, 0)

    @property
    def growing(self) -> np.ndarray:
        return self.growth > 0

    @property
    def stable(self) -> bool:
        return not self.growing.any()


def is_steep(chord: np.ndarray) -> bool:
    """Whether a step between two places runs more across the parameter than along it."""
    return bool(abs(chord[-1]) < 0.7 * np.linalg.norm(chord))


@algebra.quick_jit
def _moments(
    vector_field: VectorField, state: np.ndarray, weights: np.ndarray
) -> tuple[jax.Array, ...]:
    moments, pull_back = jax.vjp(vector_field.moments, state)
    return moments, *pull_back(weights)


class Continuation:
    def __init__(self, system: System, span: tuple[float, float], eigenvalues: int):
        self.system, self.span, self.eigenvalues = system, span, eigenvalues
        self._width = span[1] - span[0]
        self._unit = MOMENT_UNIT * system.lengths * np.sqrt(system.lengths.size)

    def on(self, system: System, name: str) -> "Continuation":
        """The same for another `system`, whose `name` tells it from the others."""
        return Continuation(system, self.span, self.eigenvalues)

    def guess(self, value: float) -> Point:
        return self.system.guess(value)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        return self.system.run(point, mode, end, samples)

    def start(self, value: float) -> Stationary:
        """The stationary state that Newton's method reaches from the model's start."""
        return self.with_spectrum(self.newton_refit(self.guess(value)))

    def newton_refit(self, guess: Point, normal: np.ndarray | None = None) -> Point:
        """`newton_correct`, in a frame that suits the outcome."""
        for _ in range(16):
            found = self.newton_correct(guess, normal)
            if (better := self.system.refit_frame(found)) is None:
                break
            guess = better
        if not self.system.is_physical(found):
            raise NotConverged("the only one is outside the domain, or too thin for the grid")
        return found

    def newton_correct(self, guess: Point, normal: np.ndarray | None = None) -> Point:
        """Newton's method, in the plane through `guess` with a `normal`, or else at its value."""
        point, level, dense = guess, None, guess.state.size <= algebra.DENSE_SIZE
        normal = np.eye(2 * self._unit.size + 1)[-1] if normal is None else normal
        weights = normal[:-1].reshape(2, -1) / self._unit
        for _ in range(NEWTON_STEPS * (4 if dense else 1)):
            vector_field = self.system.vector_field(point.value, point.frame)
            rate = np.asarray(algebra.rate(vector_field, point.state))
            jacobian = algebra.jacobian(vector_field, point.state)
            size = np.abs(point.state).sum() + 1e-6 * self.system.size
            # Not the step's length, which at a crossing is rounding divided by nothing.
            if jacobian.step * np.abs(rate).sum() <= 1e-13 * size:
                return point
            moments, row = _moments(vector_field, point.state, weights)
            height = normal @ self._place(moments, point.value)
            level = height if level is None else level
            column = self._sensitivity(point, rate) if weights.any() else 0 * rate
            change = jacobian.solve(
                column, np.append(row, normal[-1]), np.append(-rate, level - height)
            )
            length = max(
                np.abs(change[:-1]).sum() / max(size, 0.01 * self.system.size), abs(change[-1])
            )
            if not np.isfinite(length):
                break
            change /= max(1, length)
            value = point.value + change[-1] * self._width * weights.any()
            point = Point(self.inside(value), point.state + change[:-1], point.frame)
            if length < (1e-14 if dense else self.system.last_step):
                return point
        raise NotConverged("Newton's iteration did not converge")

    def with_spectrum(
        self, point: Point, near: Stationary | None = None, count: int = 0
    ) -> Stationary:
        """The `point` with its leading eigenvalues, which a `near` state helps to find."""
        vector_field, hint = self.system.vector_field(point.value, point.frame), None
        count = count or self.eigenvalues
        if near is not None:
            modes = near.spectrum.vectors[:, :count]
            mixed = near.point._replace(state=(modes.real + modes.imag).sum(axis=1))
            hint = self.system.remap(mixed, point.frame)
        moments = np.asarray(_moments(vector_field, point.state, np.zeros((2, self._unit.size)))[0])
        spectrum = delays.spectrum(vector_field, point.state, count, hint)
        values, vectors = spectrum
        for direction in self.system.symmetries(point) * self.system.drops_symmetries:
            alike = (
                np.abs(direction @ vectors)
                / np.linalg.norm(direction)
                / np.linalg.norm(vectors, axis=0)
            )
            kept = (alike < 0.9) | (np.abs(values) > NEUTRAL * np.abs(values).max())
            values, vectors = values[kept], vectors[:, kept]
        return Stationary(
            point, moments, self._place(moments, point.value), Spectrum(values, vectors)
        )

    def between(self, a: Stationary, b: Stationary, share: float) -> Point:
        """The straight line from `a` at 0 through `b` at 1, in the frame of `b`."""
        first = self.system.remap(a.point, b.point.frame)
        value = self.inside(a.point.value + share * (b.point.value - a.point.value))
        return Point(value, first + share * (b.point.state - first), b.point.frame)

    def branch(self, end: int, points: int) -> Iterator[Stationary]:
        """States from one `end` of the range, 0 or 1, until the branch leaves it."""
        longest, sign = 1 / (points - 1), 1 - 2 * end
        previous, latest, stride = None, self.start(self.span[end]), longest
        retried = False
        yield latest
        for _ in range(12 * points):
            try:
                if previous is not None and retried:
                    previous = self._nearer(previous, latest)
                following = self._next(previous, latest, stride, sign)
            except NotConverged:
                if (stride := stride / 2) < longest / 256:
                    raise
                retried = True
                continue
            retried = False
            previous, latest, stride = latest, following, min(longest, 1.6 * stride)
            yield latest
            if not 1e-9 < latest.place[-1] < 1 - 1e-9:
                return
        raise NotConverged("the branch does not leave the range")

    def halfway(self, a: Stationary, b: Stationary) -> Stationary:
        return self.with_spectrum(
            self.newton_correct(self.between(a, b, 0.5), b.place - a.place), b
        )

    def _nearer(self, a: Stationary, b: Stationary) -> Stationary:
        """A state between `a` and `b`, whose chord to `b` is closer to the tangent there."""
        return self.with_spectrum(
            self.newton_correct(self.between(a, b, 0.75), b.place - a.place), b
        )

    def _next(self, a: Stationary | None, b: Stationary, stride: float, sign: int) -> Stationary:
        if a is None:
            value = b.point.value + sign * stride * self._width
            found, aim = self.newton_refit(b.point._replace(value=self.inside(value))), b.place
        else:
            chord = b.place - a.place
            steep = is_steep(chord)
            share = stride / (np.linalg.norm(chord) if steep else abs(chord[-1]))
            room = ((1 if chord[-1] > 0 else 0) - b.place[-1]) / (chord[-1] or -1e-300)
            if share * (1 + 1e-6) >= room:  # land on the range's end
                share, steep = room, False
            found = self.newton_refit(self.between(a, b, 1 + share), chord if steep else None)
            aim = b.place + share * chord
        following = self.with_spectrum(found, b)
        if np.linalg.norm(following.place - aim) > stride * (20 if a is None else 0.5):
            raise NotConverged("the branch turns too sharply")
        return following

    def _sensitivity(self, point: Point, rate: np.ndarray) -> np.ndarray:
        """The rate's derivative in the parameter's coordinate, by a difference inwards."""
        shift = 1e-6 if (point.value - self.span[0]) / self._width < 0.5 else -1e-6
        beside = self.system.vector_field(point.value + shift * self._width, point.frame)
        return (np.asarray(algebra.rate(beside, point.state)) - rate) / shift

    def _place(self, moments: jax.Array | np.ndarray, value: float) -> np.ndarray:
        return np.append(np.asarray(moments) / self._unit, (value - self.span[0]) / self._width)

    def inside(self, value: float) -> float:
        """The nearest value in the range, beyond which the model may not be valid."""
        return float(np.clip(value, min(self.span), max(self.span)))
