"""Following solutions along a parameter, round folds too, by pseudo-arclength continuation.

The next solution is guessed on the line through the last two, and corrected by Newton's method.
Where the branch runs mostly along the parameter, the correction holds the parameter still.
Elsewhere it keeps to the plane across the line, which also works where the branch turns back.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
import scipy

from meanfield.errors import NotConverged

S = TypeVar("S")

STEEP = 0.7
"""A chord is steep if the parameter makes less than this share of its length."""

GROWTH, SHORTEST = 1.6, 1 / 256
"""A stride grows by one factor after a success, and may be halved to this share of the first."""

SWERVE, FIRST_SWERVE = 0.5, 20.0
"""How many strides a solution may lie from its guess: in general, and with no line to go by."""

NEARER = 0.75
"""After a failure, the chord starts from this share of its way."""

NEARLY = 1e-6
"""A stride that would end this share of its length short of the range's end goes all the way."""

AT_END = 1e-9
"""A solution that is within this share of the range from an end is at that end."""

STRIDES_PER_POINT = 12
"""A branch may take this many attempts for each of its fewest points."""


class Branch(abc.ABC, Generic[S]):
    """Solutions over a `span` of a parameter.

    A solution, or a guess at one, has a `value` of it.
    """

    def __init__(self, span: tuple[float, float]):
        self.span, self.width = span, span[1] - span[0]

    @abc.abstractmethod
    def chord(self, a: S, b: S) -> np.ndarray:
        """Return the way from `a` to `b`. Its last entry is the parameter's, over the `width`."""

    @abc.abstractmethod
    def between(self, a: S, b: S, share: float) -> Any:
        """Return a guess on the straight line from `a` at 0 through `b` at 1, as a named tuple."""

    @abc.abstractmethod
    def corrected(self, guess: Any, normal: np.ndarray | None, near: S, *, ahead: bool) -> S:
        """Return the solution in the plane through a `guess` with this `normal`, or at its value.

        `near` is a known solution, and `ahead` says whether the guess lies beyond all that are.
        """

    def longest_share(self, a: S, b: S) -> float:
        """Return how many times the chord from `a` to `b` the next stride may be."""
        return np.inf

    def inside(self, value: float) -> float:
        """Return the nearest value in the range, beyond which the model may not be valid."""
        return float(np.clip(value, min(self.span), max(self.span)))

    def place(self, value: float) -> float:
        """Return how far a `value` is through the range, from 0 to 1."""
        return (value - self.span[0]) / self.width

    def on_chord(self, a: S, b: S, share: float) -> S:
        """Return the solution that lies across the chord from `a` to `b`, a `share` of the way."""
        return self.corrected(self.between(a, b, share), self.chord(a, b), b, ahead=False)

    def follow(self, before: S | None, latest: Any, stride: float, points: int) -> Iterator[S]:
        """Yield the solutions beyond the `latest`, until the branch leaves the range.

        Without one `before` it, the `latest` must be at an end of the range. The first `stride`
        is given, and none is longer than would cross the range with so many `points`.

        Raises:
            NotConverged: The branch could not be followed to an end.
        """
        shortest, retried = SHORTEST * stride, False
        for _ in range(STRIDES_PER_POINT * points):
            try:
                if before is not None and retried:  # a shorter chord is nearer to the tangent
                    with contextlib.suppress(NotConverged):
                        before = self.on_chord(before, latest, NEARER)
                following = self._next(before, latest, stride)
            except NotConverged:
                if (stride := stride / 2) < shortest:
                    raise
                retried = True
                continue
            before, latest, retried = latest, following, False
            stride = min(1 / (points - 1), GROWTH * stride)
            yield latest
            if not AT_END < self.place(latest.value) < 1 - AT_END:
                return
        raise NotConverged("the branch does not leave the range")

    def zero(
        self, function: Callable[[S], float], tried: dict[float, S], tolerance: float
    ) -> float:
        """Return where a `function` of the solutions is zero, between two, by Brent's method.

        `tried` holds solutions by their share of the way from the one at 0 to the one at 1, and
        gains each that is found. The `tolerance` and the answer are such shares.
        """
        a, b = tried[0], tried[1]
        normal = chord if is_steep(chord := self.chord(a, b)) else None

        def at(share: float) -> float:
            if share not in tried:
                tried[share] = self.corrected(self.between(a, b, share), normal, b, ahead=False)
            return function(tried[share])

        at(found := scipy.optimize.brentq(at, 0, 1, xtol=tolerance))
        return float(found)

    def _next(self, a: S | None, b: Any, stride: float) -> S:
        if a is None:
            value = b.value + stride * self.width * (1 if self.place(b.value) < 0.5 else -1)
            guess = self.between(b, b, 1)._replace(value=self.inside(value))
            found = self.corrected(guess, None, b, ahead=True)
            aim, room = np.zeros(1), FIRST_SWERVE
        else:
            chord = self.chord(a, b)
            steep, end = is_steep(chord), int(chord[-1] > 0)
            share = stride / (np.linalg.norm(chord) if steep else abs(chord[-1]))
            share = min(share, self.longest_share(a, b))
            left = (end - self.place(b.value)) / chord[-1] if chord[-1] else np.inf
            guess = self.between(a, b, 1 + min(share, left))
            if share * (1 + NEARLY) >= left:
                guess, share, steep = guess._replace(value=self.span[end]), left, False
            found = self.corrected(guess, chord if steep else None, b, ahead=True)
            aim, room = share * chord, SWERVE
        if np.linalg.norm(self.chord(b, found) - aim) > room * stride:
            raise NotConverged("the branch turns too sharply")
        return found


def is_steep(chord: np.ndarray) -> bool:
    """Whether a chord of a branch runs more across the parameter than along it."""
    return bool(abs(chord[-1]) < STEEP * np.linalg.norm(chord))
