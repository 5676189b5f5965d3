"""Following a range that moves through a whole run, before that begins."""

from collections.abc import Callable

import jax
import numpy as np

from meanfield.backend import tracing
from meanfield.errors import InputError
from meanfield.models import Absorbing, Model

SAMPLES, BISECTIONS = 4096, 36

LEAP = 1e-3
"""An end jumps if it moves by this share of the range's first length in no time."""


def closing_time(model: Model, end: float) -> float:
    """Return when the two ends of some range first meet, or infinity if they do not by the `end`.

    Ends that jump before then are refused, and so are ends that meet with cells between them.
    """
    found = np.inf
    for each in model.parsed_processes.ranges:
        variable, named = model.variables[each.axis], f"model.variables.{model.names[each.axis]}"

        def ends(times: np.ndarray, formulas: tuple = each.formulas) -> np.ndarray:
            with jax.enable_x64(True), tracing.eagerly():
                return np.array(
                    [model.process_value(x, times, (), ()) + 0 * times for x in formulas]
                )

        def closed(lower: float, upper: float, ends: Callable = ends) -> bool:
            return not np.diff(ends(np.array([upper])), axis=0) > 0

        def leaps(lower: float, upper: float, ends: Callable = ends) -> bool:
            steps = np.abs(np.diff(ends(np.array([lower, upper, 2 * upper - lower])))).max(axis=0)
            return bool(steps[0] > steps[1])

        times = np.linspace(0, end, SAMPLES + 1)
        if (shut := np.flatnonzero(~(np.diff(ends(times), axis=0)[0] > 0))).size:
            meeting = float(f"{_bisected(closed, *times[shut[0] - 1 : shut[0] + 1])[1]:.12g}")
            if (
                not np.isfinite(ends(times[shut[:1]])).all()
                and np.ptp(ends(np.array([meeting * (1 - 1e-9)]))) > LEAP * variable.length
            ):
                raise InputError(
                    f"{named} is not finite from t = {meeting:.6g}; end the run before."
                )
            if not any(isinstance(boundary, Absorbing) for boundary in variable.boundaries):
                raise InputError(
                    f"The ends of {named} meet at t = {meeting:.6g}, and neither absorbs; "
                    "end the run before."
                )
            found, times = min(found, meeting), np.linspace(0, meeting * (1 - 1e-9), SAMPLES + 1)
        steepest = int(np.abs(np.diff(ends(times))).max(axis=0).argmax())
        around = _bisected(leaps, *times[steepest : steepest + 2])
        if np.abs(np.diff(ends(np.array(around)))).max() > LEAP * variable.length:
            raise InputError(f"{named} jumps at t = {around[0]:.6g}; let its ends move gradually.")
    return found


def _bisected(in_first_half: Callable[[float, float], bool], lower: float, upper: float) -> tuple:
    for _ in range(BISECTIONS):
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if in_first_half(lower, middle) else (middle, upper)
    return lower, upper
