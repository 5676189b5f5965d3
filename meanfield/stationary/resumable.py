"""A continuation whose costly steps are kept, so that it can be resumed."""

from collections.abc import Callable

import numpy as np

from meanfield.errors import NotConverged
from meanfield.mesh.grid import Mesh
from meanfield.numerics.eigenvalues import Spectrum
from meanfield.runs.parts import Part, Parts
from meanfield.stationary.continuation import Continuation, Stationary
from meanfield.stationary.system import Point, System


class ResumableContinuation(Continuation):
    """A continuation that keeps each state, spectrum and run in `parts`, under its `name`."""

    def __init__(
        self,
        system: System,
        span: tuple[float, float],
        eigenvalues: int,
        parts: Parts,
        name: str,
    ):
        super().__init__(system, span, eigenvalues)
        self._parts, self._name = parts, name

    def on(self, system: System, name: str) -> "ResumableContinuation":
        name = f"{self._name}-{name}"
        return ResumableContinuation(system, self.span, self.eigenvalues, self._parts, name)

    def guess(self, value: float, number: int) -> Point:
        find, name = super().guess, f"guess-{number}" if number else "guess"
        return _point(self._kept(name, value, lambda: _arrays(find(value, number))))

    def newton_correct(self, guess: Point, normal: np.ndarray | None = None) -> Point:
        find, inputs = super().newton_correct, (_arrays(guess), normal)
        return _point(self._kept("state", inputs, lambda: _arrays(find(guess, normal))))

    def with_spectrum(
        self, point: Point, near: Stationary | None = None, count: int = 0
    ) -> Stationary:
        find = super().with_spectrum

        def arrays() -> Part:
            found = find(point, near, count)
            return {"moments": found.moments, "place": found.place, **found.spectrum._asdict()}

        part = self._kept("spectrum", (_arrays(point), count or self.eigenvalues), arrays)
        spectrum = Spectrum._make(np.asarray(part[name])[()] for name in Spectrum._fields)
        return Stationary(point, part["moments"], part["place"], spectrum)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        find, inputs = super().run, (_arrays(point), end, samples)
        return self._kept("run", inputs, lambda: {"means": find(point, mode, end, samples)})[
            "means"
        ]

    def _kept(self, step: str, inputs: object, compute: Callable[[], Part]) -> Part:
        """Return what `compute` gives, unless it has been kept.

        A failure takes as long as a success, so it is kept too.
        """

        def tried() -> Part:
            try:
                return compute()
            except NotConverged as cause:
                return {"failure": str(cause)}

        part = self._parts.kept(f"{self._name}-{step}", inputs, tried)
        if "failure" in part:
            raise NotConverged(str(part["failure"]))
        return part


def _arrays(point: Point) -> Part:
    found = {"value": float(point.value), "state": point.state}
    for number, mesh in enumerate(point.frame or ()):
        found |= {f"ends{number or ''}": mesh.ends, f"shape{number or ''}": mesh.shape}
    return found


def _point(part: Part) -> Point:
    numbers = range(sum(name.startswith("ends") for name in part))
    frame = [Mesh(part[f"ends{i or ''}"], (*map(int, part[f"shape{i or ''}"]),)) for i in numbers]
    return Point(float(part["value"]), part["state"], frame or None)
