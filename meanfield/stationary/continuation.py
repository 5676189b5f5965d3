"""Stationary states and their spectra: at one value of a parameter, and along a branch.

Distance along a branch is measured in a few coordinates: the parameter, and each variable's mean
and spread. They keep their meaning when the mesh under a density changes.
"""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meanfield.errors import NotConverged
from meanfield.numerics.continuation import Branch
from meanfield.numerics.eigenvalues import Spectrum
from meanfield.numerics.jacobians import Flow
from meanfield.numerics.newton import Correction, Residual, newton
from meanfield.stationary import linearisation
from meanfield.stationary.linearisation import ROUNDING, evaluated
from meanfield.stationary.system import Point, System
from meanfield.storage import pooling

NEWTON_STEPS, COSTLY_STEPS = 48, 12
"""The most iterations: in general, and with over `COSTLY_SIZE` unknowns."""

COSTLY_SIZE = 1000

LAST_STEP = 1e-9
"""With direct solves, Newton's method ends on a correction this short."""

MOST_REFITS = 16
"""How often a density's window may be fitted again to one state."""

NEUTRAL, ALIKE = 3e-3, 0.9
"""A mode is a symmetry's if it is under this share of the fastest, and has this cosine with it."""

MOMENT_UNIT = 0.25
"""A change of the moments by this fraction of the domain counts as much as the whole range."""

NUDGE = 1e-6
"""The share of the range over which the derivative in the parameter is taken."""


class Stationary(NamedTuple):
    """A stationary state with its rightmost eigenvalues."""

    point: Point
    moments: np.ndarray
    place: np.ndarray
    """Its coordinates, of which the last is the parameter's way through its range, from 0 to 1."""
    spectrum: Spectrum

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def growth(self) -> np.ndarray:
        return self.spectrum.growth

    @property
    def growing(self) -> np.ndarray:
        return self.growth > 0


class Continuation(Branch[Stationary]):
    """The stationary states of a `system`, each with so many `eigenvalues`."""

    def __init__(self, system: System, span: tuple[float, float], eigenvalues: int):
        super().__init__(span)
        self.system, self.eigenvalues = system, eigenvalues
        self._unit = MOMENT_UNIT * system.lengths * np.sqrt(system.lengths.size)

    def on(self, system: System, name: str) -> "Continuation":
        """Return the same for another `system`, whose `name` tells it from the others."""
        return Continuation(system, self.span, self.eigenvalues)

    def counting(self, eigenvalues: int) -> "Continuation":
        """Return the same, with another number of `eigenvalues` for each state."""
        other = copy.copy(self)
        other.eigenvalues = eigenvalues
        return other

    def guess(self, value: float, number: int) -> Point:
        return self.system.guess(value, number)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        return self.system.run(point, mode, end, samples)

    def reached(self, value: float, near: Point | None = None) -> Point:
        """Return the stationary state `near` a point, or else one from the model's start."""
        guesses = [functools.partial(self.guess, value, n) for n in range(self.system.guesses)]
        if near is not None:
            guesses.insert(0, functools.partial(self.system.prolong, near))
        failures = []
        for guess in guesses:
            try:
                return self.newton_refit(guess())
            except NotConverged as failure:
                failures.append(failure)
        raise failures[0]

    def start(self, value: float) -> Stationary:
        return self.with_spectrum(self.reached(value))

    def branch(self, end: int, points: int) -> Iterator[Stationary]:
        """Yield the states from one `end` of the range, 0 or 1, until the branch leaves it."""
        yield (first := self.start(self.span[end]))
        yield from self.follow(None, first, 1 / (points - 1), points)

    def chord(self, a: Stationary, b: Stationary) -> np.ndarray:
        return b.place - a.place

    def between(self, a: Stationary, b: Stationary, share: float) -> Point:
        first = self.system.remap(a.point, b.point.frame)
        value = self.inside(a.value + share * (b.value - a.value))
        return Point(value, first + share * (b.point.state - first), b.point.frame)

    def corrected(
        self, guess: Point, normal: np.ndarray | None, near: Stationary, *, ahead: bool
    ) -> Stationary:
        solve = self.newton_refit if ahead else self.newton_correct
        return self.with_spectrum(solve(guess, normal), near)

    def newton_refit(self, guess: Point, normal: np.ndarray | None = None) -> Point:
        """Repeat `newton_correct` until the frame, which is a density's window, suits the state."""
        for _ in range(MOST_REFITS):
            found = self.newton_correct(guess, normal)
            if (better := self.system.refit_frame(found)) is None:
                break
            guess = better
        if not self.system.is_physical(found):
            raise NotConverged("the only one is outside the domain, or too thin for the grid")
        return found

    def newton_correct(self, guess: Point, normal: np.ndarray | None = None) -> Point:
        """Return the state in the plane through a `guess` with this `normal`, or at its value."""
        normal = np.eye(2 * self._unit.size + 1)[-1] if normal is None else normal
        weights, system, heights = normal[:-1].reshape(2, -1) / self._unit, self.system, []

        def residual_at(point: Point) -> Residual[Point]:
            equation = system.vector_field(point.value, point.frame)
            found = evaluated(equation, point.state, weights)
            jacobian = linearisation.jacobian(equation, point.state, found)
            heights.append(normal @ self._place(found.moments, point.value))
            noise = ROUNDING * system.rounding(jacobian.magnitudes(point.state))
            with np.errstate(divide="ignore", over="ignore"):
                misfit = np.divide(found.rate, noise, np.zeros(noise.size), where=found.rate != 0)

            def correction() -> Correction[Point]:
                column = self._sensitivity(point, found.rate) if weights.any() else 0 * found.rate
                right = np.append(-found.rate, heights[0] - heights[-1])
                change = jacobian.solve(column, np.append(found.gradient, normal[-1]), right)
                length = max(system.step_length(change[:-1], point.state), abs(change[-1]))

                def applied(share: float) -> Point:
                    value = point.value + share * change[-1] * self.width * weights.any()
                    return Point(self.inside(value), point.state + share * change[:-1], point.frame)

                return Correction(
                    length, applied, system.last_step if isinstance(jacobian, Flow) else LAST_STEP
                )

            return Residual(
                np.clip(misfit, -1 / ROUNDING, 1 / ROUNDING) / np.sqrt(misfit.size), correction
            )

        steps = NEWTON_STEPS if guess.state.size <= COSTLY_SIZE else COSTLY_STEPS
        return newton(residual_at, guess, steps=steps)

    def with_spectrum(
        self, point: Point, near: Stationary | None = None, count: int = 0
    ) -> Stationary:
        """Return a `point` with its rightmost eigenvalues, which a `near` state helps to find."""
        equation, hint = self.system.vector_field(point.value, point.frame), None
        count = count or self.eigenvalues
        if near is not None:
            modes = near.spectrum.vectors[:, :count]
            mixed = near.point._replace(state=(modes.real + modes.imag).sum(axis=1))
            hint = self.system.remap(mixed, point.frame)
        found = evaluated(equation, point.state, remembering=True)
        spectrum = linearisation.spectrum(equation, point.state, found, count, hint)
        for direction in self.system.symmetries(point) * self.system.drops_symmetries:
            values, vectors = spectrum[:2]
            cosines = np.abs(direction @ vectors) / np.linalg.norm(vectors, axis=0)
            other = cosines < ALIKE * np.linalg.norm(direction)
            spectrum = spectrum.only(other | (np.abs(values) > NEUTRAL * np.abs(values).max()))
        return Stationary(point, found.moments, self._place(found.moments, point.value), spectrum)

    def series(self, point: Point) -> dict[str, np.ndarray]:
        """Return what the model's terms save of a stationary state, such as its `flux`."""
        point = self.system.polished(point)
        found = evaluated(self.system.vector_field(point.value, point.frame), point.state)
        model = self.system.model  # type: ignore[attr-defined]
        own = [
            x | {"mean": np.zeros(size)} for x, size in zip(found.series, model.sizes, strict=True)
        ]
        unwanted = ("mean", "fields", "population_mass")
        return {name: x for name, x in pooling.series(model, own).items() if name not in unwanted}

    def _sensitivity(self, point: Point, rate: np.ndarray) -> np.ndarray:
        """Return the rate's derivative in the parameter's coordinate, by a difference inwards."""
        shift = NUDGE if self.place(point.value) < 0.5 else -NUDGE
        beside = self.system.vector_field(point.value + shift * self.width, point.frame)
        return (evaluated(beside, point.state).rate - rate) / shift

    def _place(self, moments: np.ndarray, value: float) -> np.ndarray:
        return np.append(moments / self._unit, self.place(value))
