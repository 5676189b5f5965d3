"""An orbit's errors, and what is said of large ones.

Cells take shorter steps until nothing changes. A density's orbit is found again on a coarser grid,
since a period can be right where the amplitude, the multipliers or the phase response are not.
"""

from typing import Any, NamedTuple

import numpy as np

from meanfield.analysis.curves import spline
from meanfield.cycles import orbits
from meanfield.cycles.orbits import Closed, Orbit
from meanfield.cycles.response import Response, phase_response
from meanfield.cycles.shooters import CellShooter, DensityShooter
from meanfield.errors import NotConverged
from meanfield.numerics import accuracy

DOUBTFUL_PERIOD = 0.005
"""A relative error in the period that is warned of."""
DOUBTFUL = 0.05
"""An error that is warned of in the amplitude, a multiplier or the phase response."""
MOST_HALVINGS = 5
"""How often the step of cells may be halved."""
NOISE = 1e-6
"""A smaller error is not warned of, even in what should be 0."""


class Errors(NamedTuple):
    """The errors of an orbit, under the summary's names.

    Each is in the units of what it belongs to.
    """

    period_error: float | None = None
    amplitude_error: float | None = None
    multiplier_error: float | None = None
    response_error: float | None = None


class Measures(NamedTuple):
    """What is reported of an orbit."""

    found: Closed
    multipliers: np.ndarray
    """The Floquet multipliers, without the 1 that a shift in time gives."""
    response: Response | None

    @property
    def growth(self) -> float:
        return float(np.abs(self.multipliers).max(initial=0))

    @property
    def stable(self) -> bool:
        return self.growth < 1 + NOISE


def with_shorter_steps(shooter: CellShooter, found: Closed) -> tuple[Closed, Errors]:
    """Halve the steps of cells until their orbit stops changing.

    Return it, with the last change of its period.
    """
    for _ in range(MOST_HALVINGS):
        shooter.steps *= 2
        before, found = found.orbit, orbits.closed(shooter, found.orbit)
        error = accuracy.estimate(found.orbit.period, before.period, gap=1)
        if error / before.period + np.abs(found.orbit.state - before.state).max() < NOISE:
            break
    return found, Errors(None if shooter.forced else accuracy.rounded(error))


def on_a_coarser_grid(
    shooter: DensityShooter, orbit: Orbit, response: str | None
) -> Measures | None:
    """Find a density's `orbit` again on a coarser grid, if that has one, with its `response`."""
    coarser, state = shooter.coarser(orbit.state, orbit.value)
    try:
        state = coarser.shoot_resolved(state, orbit.period, orbit.value).end
        other = orbits.closed(coarser, orbit._replace(state=state))
        other = orbits.from_peak(coarser, other) if response else other
        largest = orbits.multipliers(coarser, other, 1, across=not shooter.forced)
    except NotConverged:
        return None
    return Measures(other, largest, phase_response(coarser, other, response) if response else None)


def from_two(fine: Measures, coarse: Measures | None, *, forced: bool) -> Errors:
    """Return the errors of an orbit. Without a `coarse` one, it is wholly in doubt."""
    period = None if forced else fine.found.orbit.period
    if coarse is None:
        return Errors(period, fine.found.amplitude)
    pairs: list[Any] = [
        period and (period, coarse.found.orbit.period),
        (fine.found.amplitude, coarse.found.amplitude),
        (fine.growth, coarse.growth),
    ]
    if fine.response and coarse.response:
        pairs.append((_at_phases(fine.response, coarse.response.phase), coarse.response.curve))
    return Errors(*(pair and accuracy.rounded(accuracy.estimate(*pair), np.inf) for pair in pairs))


def _at_phases(response: Response, phases: np.ndarray) -> np.ndarray:
    three_periods = np.add.outer([-1, 0, 1], response.phase).ravel()
    return spline(three_periods, np.tile(response.curve, 3), phases)


def warnings(
    measures: Measures, coarse: Measures | None, errors: Errors, values: np.ndarray, *, forced: bool
) -> list[str]:
    """Return the warnings about an orbit with these `measures` and `errors`.

    `coarse` is the same orbit on a coarser grid. It is None for cells, or if none was found.
    `values` are all the Floquet multipliers, with the 1 that a shift in time gives.
    """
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
    if coarse and min(abs(growth - 1), abs(coarse.growth - 1)) < NOISE:
        notes.append(
            "A multiplier of 1, on this grid or the coarser one, is no shift in time. Unless the "
            "model conserves something or has a symmetry, the scheme has trapped mass in a tail, "
            "and the largest multiplier may be false; use scheme=remap."
        )
    if response and not response.converged:
        notes.append(
            "The adjoint's iteration did not converge, so the phase response is doubtful. Measure "
            f"it by solve or simulate, with and without a brief protocol on {response.parameter}."
        )
    if forced and not measures.stable:
        notes.append("This orbit is unstable, so the forcing does not entrain the rhythm to it.")
    if not forced and np.abs(values).min() < 1 and np.abs(values - 1).min() > DOUBTFUL:
        notes.append(
            "No multiplier is near 1, as one must be, so the others are doubtful too. See with "
            "solve or simulate whether a run settles on this orbit."
        )
    return notes
