"""How fast an equation changes in time, and so how long its steps may be.

No solver can find this out as it goes: a step that passes over a pulse, or over a whole period of
a forcing, sees nothing amiss. So the formulas are sampled before the run, most closely where any
part of them turns, crosses zero or leaps. That finds a pulse however brief it is, since it is made
from parts such as t − t₀ that are not brief.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import tracing
from meanfield.backend.programs import brief
from meanfield.core.step_limits import STEPS_PER_PERIOD, StepLimits
from meanfield.core.timeline import SAME_TIME
from meanfield.equation.equation import Equation
from meanfield.population.probing import scattered_states

PROBES = 4
"""The equation is followed at so many scattered states, each with its own diverse values."""

SAMPLES, PIECE = 4096, 2048
"""The first number of samples, and how many one call of the compiled formulas takes."""

SPLIT = 4
"""A gap between samples that may hide something is cut into so many."""

MOST_FEATURES = 512
"""If one part of a formula has more such gaps, they recur, and the first stand for them all."""

BLOCK, UNRESOLVED, MOST_ZOOMS = 64, 0.4, 4
"""A block of samples is too sparse if this share of them turn. It is then sampled again alone."""

LEAP = 4
"""A value leaps in a gap where its slope is so many times as steep as in both gaps beside it."""

ROUNDING = 1e-13
"""Values that differ by under this share of themselves are equal."""

FEW_LEVELS = 32
"""A signal that takes fewer values than this is a staircase, or rounding, and has no curvature."""

HUGE = 1e100
"""Larger values count as this, so that their slopes do not overflow."""

STAGGERED = 1.5
"""Probes change at different times if together they need so many times the steps of any one."""

UNRESOLVED_AREA = (2 * math.pi / STEPS_PER_PERIOD) ** 2 / 12
"""The share of a signal's area that straight lines between the steps may miss."""

TIME, STATE = 1, 2
"""Marks for what depends on the time, and on the cell."""

LINEAR = {"add", "sub", "mul", "neg", "select_n", "broadcast_in_dim", "convert_element_type"}
COMPARISONS = {"lt", "le", "gt", "ge"}


class Samples(NamedTuple):
    """An equation's time-dependent `signals`, by time, probe and signal."""

    times: np.ndarray
    signals: np.ndarray
    recurring: bool
    """Whether there were too many features to look at each."""
    closer: "Samples | None"
    """Samples of a short stretch, if these ones are too sparse for an oscillation there."""

    @classmethod
    def of(
        cls, equation: Equation, values: Mapping, start: float, end: float, zooms: int = MOST_ZOOMS
    ) -> "Samples":
        """Sample an `equation`, whose diverse parameters have these `values` at the probes."""
        random, states = np.random.default_rng(0), scattered_states(equation.model, PROBES)

        def sampled(times: np.ndarray) -> list[np.ndarray]:
            pieces = np.resize(times, (-(-times.size // PIECE), PIECE))
            found = [_followed.often(equation, dict(values), states, piece) for piece in pieces]
            joined = (np.concatenate(each)[: times.size] for each in zip(*found, strict=True))
            return [np.clip(np.nan_to_num(each), -HUGE, HUGE) for each in joined]

        # Uneven samples, with which no period can keep step.
        places = np.arange(1, SAMPLES) + random.uniform(-0.25, 0.25, SAMPLES - 1)
        times = np.array([start, *(start + (end - start) / SAMPLES * places), end])
        (parts, signals), closer = sampled(times), None
        turning = _turns(parts)[:-1].reshape(-1, BLOCK, parts.shape[1]).mean(axis=1).max(axis=1)
        if zooms and turning.max() > UNRESOLVED:
            first = BLOCK * int(turning.argmax())
            closer = cls.of(equation, values, times[first], times[first + BLOCK], zooms - 1)
        horizons = np.full(parts.shape[1], np.inf)
        while closer is None:
            suspect = _suspect_gaps(times, parts, SAME_TIME * end) & (times[:-1, None] < horizons)
            if (beyond := suspect.cumsum(axis=0) > MOST_FEATURES).any():
                horizons = np.where(beyond[-1], times[beyond.argmax(axis=0)], horizons)
            gaps = np.flatnonzero((suspect & ~beyond).any(axis=1))
            if not gaps.size:
                break
            new = np.linspace(times[gaps], times[gaps + 1], SPLIT + 1, axis=1)[:, 1:-1].ravel()
            both = zip((times, parts, signals), (new, *sampled(new)), strict=True)
            before = np.repeat(gaps + 1, SPLIT - 1)
            times, parts, signals = (np.insert(old, before, more, axis=0) for old, more in both)
        return cls(times, signals, bool(np.isfinite(horizons).any()), closer)

    def step_limits(self, switches: np.ndarray) -> StepLimits:
        """Return the fewest steps that follow each signal closely, if they land on the `switches`.

        A step h misses an area of h³|s″|/12 under a signal s. The sum of these is least if the
        number of steps in unit time goes as |s″|^⅓.
        """
        times, signals = self.times, np.where(np.abs(self.signals) < HUGE, self.signals, 0)
        levels = np.count_nonzero(np.diff(np.sort(signals, axis=0), axis=0), axis=0)
        signals, gaps = signals * (levels >= FEW_LEVELS), np.diff(times)[:, None, None]
        spans = (gaps[1:] + gaps[:-1]) / 2
        slopes = np.diff(signals, axis=0) / gaps
        noise = ROUNDING * (np.abs(signals[1:-1]) + times[1:-1, None, None] * np.abs(slopes[1:]))
        bends = np.abs(np.diff(slopes, axis=0)) - noise / np.minimum(gaps[1:], gaps[:-1])
        switches, margin = np.sort(switches), SAME_TIME * times[-1]
        before, after = (np.searchsorted(switches, t) for t in (times - margin, times + margin))
        smooth = (before[:-2] == after[2:])[:, None, None]
        wanted = np.cbrt(np.maximum(bends, 0) * smooth * spans**2)
        level = np.average(signals[1:-1], 0, spans.ravel())
        areas = (np.abs(signals[1:-1] - level) * spans).sum(axis=0)
        scales = wanted.sum(axis=0) / (12 * UNRESOLVED_AREA * np.where(areas > 0, areas, np.inf))
        by_probe = (wanted * np.sqrt(scales)).max(axis=2)
        counts = np.append(0, by_probe.max(axis=1).cumsum())
        limits = StepLimits.counted(
            np.concatenate([times[:1], times[1:-1] + gaps[1:, 0, 0] / 2]), counts
        )
        shortest = limits.steps.min()
        if self.closer is not None:
            shortest = min(shortest, self.closer.step_limits(switches).steps.min())
        elif not self.recurring and counts[-1] <= STAGGERED * by_probe.sum(axis=0).max():
            return limits
        # What was seen at one time may happen at any.
        return StepLimits(times[[0, -1]], np.array([shortest]))


def _turns(parts: np.ndarray) -> np.ndarray:
    """Return whether each sample of each part is a peak or a trough, beyond rounding."""
    changes = np.diff(parts, axis=0)
    size = np.abs(changes) > ROUNDING * np.abs(parts[1:])
    turns = (np.sign(changes[1:]) * np.sign(changes[:-1]) < 0) & (size[1:] | size[:-1])
    return np.pad(turns, ((1, 1), (0, 0)))


def _suspect_gaps(times: np.ndarray, parts: np.ndarray, least: float) -> np.ndarray:
    """Return whether each part turns, crosses zero or leaps in each gap wider than the `least`."""
    gaps, turns = np.diff(times)[:, None], _turns(parts)
    changes = np.abs(np.diff(parts, axis=0))
    slopes = np.pad(changes / gaps, ((1, 1), (0, 0)))
    leaps = slopes[1:-1] > LEAP * np.maximum(slopes[2:], slopes[:-2])
    leaps &= changes > ROUNDING * np.abs(parts).max(axis=0)
    suspect = turns[1:] | turns[:-1] | leaps | (np.sign(parts[1:]) != np.sign(parts[:-1]))
    suspect[0] = True  # a run often begins with a transient
    return suspect & (gaps > least)


def _at_probe(
    equation: Equation, values: dict[str, Any], state: jax.Array, time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the parts of the formulas that change in time, and the signals that steps must follow.

    A signal is a drift, a diffusion, a function of time alone that meets the cell's state, or the
    gap between two things that are compared.
    """

    def terms(time: jax.Array, cell: tuple) -> Any:
        model = equation.heterogeneous(cell[0]).over_step(time).at(time).model
        arguments = time, list(cell[1]), model.lone_field(list(cell[1]))
        return (
            model.drift(*arguments),
            model.diffusion(*arguments),
            model.process_values(*arguments),
        )

    parts, signals = {id(time): time}, {id(time): time}

    def visit(operation: str, arguments: list[Any], marks: list[int]) -> None:
        mixed = any(mark & STATE for mark in marks)
        for value, mark in zip(arguments, marks, strict=True):
            if mark == TIME or (mark & TIME and operation not in LINEAR):
                parts[id(value)] = value
            if mark == TIME and mixed:
                signals[id(value)] = value
        if mixed and operation in COMPARISONS:
            gap = arguments[0] - arguments[1]
            signals[id(gap)] = gap

    cell = [(leaf, STATE) for leaf in jax.tree.leaves((values, state))]
    traced = jax.make_jaxpr(terms)(time, (values, state))
    outputs = tracing.partly_evaluated(traced, [(time, TIME), *cell], visit)
    signals |= {id(each[0]): each[0] for each in outputs if each and each[1] & TIME}
    first, second = (
        jnp.concatenate([jnp.ravel(value)[:PROBES].astype(float) for value in found.values()])
        for found in (parts | signals, signals)
    )
    return first, second


def _at_times(
    equation: Equation, values: dict[str, Any], states: jax.Array, times: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the parts by time, and the signals by time and probe."""
    at_probes = jax.vmap(_at_probe, (None, 0, 0, None))
    parts, signals = jax.vmap(at_probes, (None, None, None, 0))(equation, values, states, times)
    return parts.reshape(times.size, -1), signals


_followed = brief(_at_times)
