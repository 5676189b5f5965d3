"""An orbit's errors, and what is said of large ones.

Cells take shorter steps until nothing changes. A density's orbit is found again on a coarser grid,
since a period can be right where the amplitude, the multipliers or the phase response are not.
"""

from typing import NamedTuple

import numpy as np
import scipy

from meanfield.cycles import orbits
from meanfield.cycles.orbits import Closed
from meanfield.cycles.response import Response, phase_response
from meanfield.cycles.shooters import CellShooter, DensityShooter
from meanfield.density.error.coarsening import GAP
from meanfield.errors import NotConverged
from meanfield.numerics import accuracy

DOUBTFUL_PERIOD = 0.005
"""A relative error in the period that is warned of."""
DOUBTFUL = 0.05
"""The same, for the amplitude, a multiplier and the phase response."""
NOISE = 1e-6
"""A smaller error is not warned of, even in what should be 0."""


class Errors(NamedTuple):
    """In the units of what each belongs to, under the summary's names."""

    period_error: float | None = None
    amplitude_error: float | None = None
    multiplier_error: float | None = None
    response_error: float | None = None


class Measures(NamedTuple):
    """What is reported of an orbit."""

    found: Closed
    multipliers: np.ndarray
    """Without the 1 of a shift in time."""
    response: Response | None

    @property
    def growth(self) -> float:
        return float(np.abs(self.multipliers).max(initial=0))


def with_shorter_steps(shooter: CellShooter, found: Closed) -> tuple[Closed, Errors]:
    for _ in range(5):
        shooter.steps *= 2
        before, found = found.orbit, orbits.closed(shooter, found.orbit)
        error = abs(found.orbit.period - before.period)
        if error / before.period + np.abs(found.orbit.state - before.state).max() < 1e-6:
            break
    return found, Errors(None if shooter.forced else accuracy.rounded(error))


def on_a_coarser_grid(shooter: DensityShooter, fine: Measures) -> Errors:
    """If that has no such orbit, the period and the amplitude are wholly in doubt."""
    orbit, free = fine.found.orbit, not shooter.forced
    coarser, state = shooter.coarser(orbit.state, orbit.value)
    try:
        state = coarser.shoot_resolved(state, orbit.period, orbit.value).end
        other = orbits.closed(coarser, orbit._replace(state=state))
        other = orbits.from_peak(coarser, other) if fine.response else other
        growth = abs(orbits.multipliers(coarser, other, 1, across=free)[0])
    except NotConverged:
        return Errors(orbit.period if free else None, fine.found.amplitude)
    gaps = [
        other.orbit.period - orbit.period if free else None,
        other.amplitude - fine.found.amplitude,
        growth - fine.growth,
    ]
    if fine.response:
        gaps.append(_gap(fine.response, phase_response(coarser, other, fine.response.parameter)))
    return Errors(*(None if gap is None else float(f"{abs(gap) / GAP:.2g}") for gap in gaps))


def _gap(fine: Response, coarse: Response) -> float:
    phase, curve = np.append(fine.phase, fine.phase[0] + 1), np.append(fine.curve, fine.curve[0])
    spline = scipy.interpolate.CubicSpline(phase, curve, bc_type="periodic")
    return np.abs(spline(coarse.phase) - coarse.curve).max()


def warnings(measures: Measures, errors: Errors) -> list[str]:
    found, response, growth = measures.found, measures.response, measures.growth
    height = np.abs(response.curve).max() if response else 0
    # Near 1, a multiplier must be known well enough to say whether the orbit is stable.
    margin = min(DOUBTFUL * max(growth, 1), abs(growth - 1))
    checks = [
        ("period", errors.period_error, DOUBTFUL_PERIOD * found.orbit.period),
        ("amplitude", errors.amplitude_error, DOUBTFUL * found.amplitude),
        ("largest multiplier", errors.multiplier_error, margin),
        ("phase response", errors.response_error, DOUBTFUL * height),
    ]
    doubts = [
        f"{name} by about {error:.2g}"
        for name, error, most in checks
        if error is not None and error > max(most, NOISE)
    ]
    doubt = f"The orbit is uncertain: its {', its '.join(doubts)}."
    if errors.amplitude_error is not None and errors.multiplier_error is None:
        doubt = "A coarser grid has no such orbit, so its errors are not known."
    notes = [f"{doubt} Use more grid.cells, and with diversity more grid.nodes."] if doubts else []
    if errors.multiplier_error is not None and abs(growth - 1) < NOISE:
        notes.append(
            "A multiplier of 1 is no shift in time. Unless the model conserves something or has a "
            "symmetry, the scheme has trapped mass in a tail; use scheme=remap, or more grid.cells."
        )
    if response and not response.converged:
        notes.append("The adjoint's iteration did not converge, so the phase response is doubtful.")
    return notes
