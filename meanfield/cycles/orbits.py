"""Closing an orbit by Newton–Krylov shooting, and its Floquet multipliers.

The Jacobian is a finite difference of whole periods, so the solver is compiled only once. For a few
cells it is formed whole. Otherwise GMRES and Arnoldi's method need few products with it, since one
period damps all but the slowest modes.

A step has tiny jumps, as where a characteristic passes into the next grid cell. A difference across
one is not a derivative, so the nudges are small, and those for the multipliers are checked.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from meanfield.analysis.periods import rhythm
from meanfield.cycles.shooters import Path, Shooter
from meanfield.errors import NotConverged
from meanfield.numerics import eigenvalues, krylov
from meanfield.numerics.newton import Correction, Residual, newton

DENSE_SIZE = 120
CENTRAL_SIZE = 10_000
"""With more unknowns, multipliers come from one-sided differences, good to about 1e-4."""
CENTRAL_NUDGE = 1e-6
NONLINEAR = 1e-2
"""By so much may products fail to add up, against the largest multiplier or 1."""
NEWTON_STEPS = 12
JUMP = 1000
"""The largest gap in an orbit that is put down to the grid's jumps, in tolerances."""
WORST = 30
"""Newton's method gives up on a gap that is so many times its least so far."""
LONGEST_CHANGE, LONGEST_STRETCH = 0.3, 0.2
"""The most that one iteration changes the state, and the period or the value, in their own units.
"""
AIM, GMRES_TOLERANCES = 0.3, (1e-3, 0.1)
"""GMRES aims to leave this share of the tolerated gap, within these relative tolerances."""
RANK = 1e-12
"""Least squares drops the parts of a whole Jacobian that are under this share of the largest."""
MOVING = 100
"""An orbit must be so many times as long as its gap, and that squared times the tolerance."""
SETTLED = 3e-3
"""The relative error to which Arnoldi's method finds a multiplier."""
SHORTER_NUDGES = (1, 30, 900)
"""What the nudge is divided by in turn, until a difference crosses no jump."""
REPEATING = 0.02
"""A forced run has settled once two periods differ by this share of the readout's swing."""
SETTLING = (4, 6, 9, 14, 20, 30, 45, 70, 100, 150, 250)
"""After so many stretches of a run, a rhythm is looked for."""


class Orbit(NamedTuple):
    """A state that should come back after one `period`."""

    state: np.ndarray
    period: float
    value: float = 0.0
    """The value of the parameter that a branch follows."""


class Closed(NamedTuple):
    """An orbit with its path over one period, and the velocity of the state at its start."""

    orbit: Orbit
    path: Path
    velocity: np.ndarray

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.path.series["readout"]))

    def smooth(self, name: str) -> np.ndarray:
        """Return a series of a free orbit at 256 times as many times, by Fourier's series."""
        values = self.path.series[name]
        return 256 * np.fft.irfft(np.fft.rfft(values, axis=0), 256 * len(values), axis=0)


class Plane(NamedTuple):
    """A condition that takes the place of a fixed parameter: the orbit may leave its guess only at
    right angles to this direction.
    """

    state: np.ndarray
    value: float
    unit: float
    """A change of the value that counts as 1."""


def reached(shooter: Shooter, stretch: float, value: float) -> Closed:
    """Return the orbit near the rhythm that the model's start leads to.

    The run that finds that rhythm goes by a `stretch` of about a period at a time.
    """
    orbit = _settled(shooter, stretch, value, shooter.patience)
    for _ in range(3):  # from further along the run each time
        try:
            return closed(shooter, orbit)
        except NotConverged:
            for _ in range(shooter.patience // 10):
                orbit = orbit._replace(state=shooter.shoot_resolved(*orbit).end)
    return closed(shooter, orbit)


def _settled(shooter: Shooter, stretch: float, value: float, most: int) -> Orbit:
    """Run from the model's start for at most so many stretches, and return a guess at the orbit
    that it nears.
    """
    state, readout = shooter.start(value), []
    for count in range(1, most + 1):
        state, series = shooter.shoot_resolved(state, stretch, value)
        readout.append(series["readout"])
        if (
            shooter.forced
            and count > 1
            and np.allclose(readout[-2], readout[-1], atol=REPEATING * np.ptp(readout[-1]))
        ):
            break
        if count in SETTLING and not shooter.forced:
            time = np.arange(count * shooter.samples) * stretch / shooter.samples
            if period := rhythm(time, np.concatenate(readout), discard=time[-1] / 3).period:
                shooter.steps = 1
                return Orbit(state, period, value)
    if shooter.forced:
        return Orbit(state, stretch, value)
    raise NotConverged(
        f"a run of {most * stretch:.4g} from the model's start has no lasting rhythm"
    )


def closed(shooter: Shooter, guess: Orbit, plane: Plane | None = None) -> Closed:
    """Close an orbit by Newton's method. A free one stays in the plane across the flow at `guess`.

    With a `plane`, the parameter's value is an unknown too.
    """
    nudge = shooter.nudge

    def shot(orbit: Orbit) -> Closed:
        path = shooter.shoot_resolved(*orbit)
        later = shooter.shoot(orbit.state, orbit.period * (1 + nudge), orbit.value)
        return Closed(orbit, path, shooter.gap(later.end, path.end) / (nudge * orbit.period))

    def residual_at(latest: Closed) -> Residual[Closed]:
        gap = shooter.gap(latest.path.end, latest.orbit.state)
        return Residual(gap / shooter.tolerance, functools.partial(correction, latest, gap))

    def correction(latest: Closed, gap: np.ndarray) -> Correction[Closed]:
        (orbit, path, velocity), columns, rows = latest, [], []
        if not shooter.forced:
            columns.append(orbit.period * velocity)
            rows.append(first.velocity / np.linalg.norm(first.velocity))
        if plane is not None:
            beside = shooter.shoot(orbit.state, orbit.period, orbit.value + nudge * plane.unit)
            columns.append(shooter.gap(beside.end, path.end) / nudge)
            rows.append(plane.state)
        wanted = np.clip(AIM * shooter.tolerance / np.linalg.norm(gap), *GMRES_TOLERANCES)
        product = linearised(shooter, orbit, nudge, path)
        change, rest = _bordered(product, columns, rows, plane, -gap, wanted)

        def applied(share: float) -> Closed:
            period = orbit.period if shooter.forced else orbit.period * (1 + share * rest[0])
            value = orbit.value if plane is None else orbit.value + share * rest[-1] * plane.unit
            return shot(Orbit(orbit.state + share * change, float(period), float(value)))

        lengths = [np.linalg.norm(change) / LONGEST_CHANGE, *np.abs(rest) / LONGEST_STRETCH]
        return Correction(float(np.max(lengths)), applied)

    found = newton(residual_at, first := shot(guess), steps=NEWTON_STEPS, jump=JUMP, worst=WORST)
    gap = np.linalg.norm(shooter.gap(found.path.end, found.orbit.state))
    travel = found.orbit.period * np.linalg.norm(found.velocity)
    if not shooter.forced and travel <= MOVING * max(MOVING * shooter.tolerance, float(gap)):
        raise NotConverged("Newton's iteration found a stationary state, and no orbit")
    return found


def linearised(
    shooter: Shooter, orbit: Orbit, length: float, path: Path | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with the monodromy matrix, by a nudge of this `length`.

    Given the orbit's own `path`, the difference is one-sided.
    """

    def product(change: np.ndarray) -> np.ndarray:
        nudge = length / (np.linalg.norm(change) or 1)
        ahead = shooter.shoot(orbit.state + nudge * change, *orbit[1:]).end
        if path is not None:
            return shooter.gap(ahead, path.end) / nudge
        return shooter.gap(ahead, shooter.shoot(orbit.state - nudge * change, *orbit[1:]).end) / (
            2 * nudge
        )

    return product


def _bordered(
    product: Callable,
    columns: list,
    rows: list,
    plane: Plane | None,
    right: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve Newton's linear system: return the changes of the state, and of the period and the
    value, that close a gap.
    """
    size, across, down = right.size, *(np.reshape(x, (-1, right.size)) for x in (columns, rows))

    def apply(x: np.ndarray) -> np.ndarray:
        state, below = x[:size], down @ x[:size]
        if plane is not None:
            below[-1] += plane.value * x[-1]
        moved = product(state) - state if state.any() else state
        return np.append(moved + x[size:] @ across, below)

    right = np.append(right, np.zeros(len(rows)))
    if size <= DENSE_SIZE:
        found = np.linalg.lstsq(np.transpose([*map(apply, np.eye(right.size))]), right, RANK)[0]
    else:
        found = krylov.gmres(apply, right, tolerance)[0]
    return found[:size], found[size:]


def multipliers(shooter: Shooter, found: Closed, count: int, *, across: bool = False) -> np.ndarray:
    """Return the `count` largest Floquet multipliers by falling size.

    Of a complex pair the upper comes first.

    Those of the Poincaré map `across` the flow have 0 for the 1 that a shift in time gives.
    """
    along = found.velocity / (np.linalg.norm(found.velocity) or 1) * across
    central, sizes = found.orbit.state.size <= CENTRAL_SIZE, np.full(1, np.nan)
    filled = np.abs(found.orbit.state) >= shooter.empty
    for shorter in SHORTER_NUDGES:
        nudge = (CENTRAL_NUDGE if central else shooter.nudge) / shorter
        whole = linearised(shooter, found.orbit, nudge, None if central else found.path)
        values, nonlinearity = _eigenvalues(whole, along, found.orbit.state, filled, count)
        values = values[np.lexsort((-values.imag, -np.round(np.abs(values), 12)))][:count]
        # A limiter's kinks are not linear either, but unlike a jump they look alike at any nudge.
        before, sizes = sizes, np.abs(values[:2])
        if nonlinearity < NONLINEAR or np.allclose(sizes, before, NONLINEAR, NONLINEAR):
            return values.astype(complex)
    raise NotConverged("the flow is too rough to have multipliers")


def _eigenvalues(
    whole: krylov.Product, along: np.ndarray, state: np.ndarray, filled: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """Return the largest eigenvalues of a map less its part `along` a direction, and how far the
    map is from linear in their modes.
    """
    tried: list[tuple[np.ndarray, np.ndarray]] = []

    def across(change: np.ndarray) -> np.ndarray:
        image = whole(change * filled)
        return image - along * (along @ image)

    def product(change: np.ndarray) -> np.ndarray:
        tried.append((change, across(change)))
        return tried[-1][1]

    if state.size <= DENSE_SIZE:
        values, modes = np.linalg.eig(np.transpose([*map(product, np.eye(state.size))]))
    else:
        # In proportion to the state, so that no mass is nudged below zero.
        start = np.random.default_rng(0).normal(size=state.size) * state
        values, modes = eigenvalues.largest(
            product, [across(start)], count, SETTLED, 3 * count + 30
        )[0][:2]
    mix = (modes.real + modes.imag / 2) @ np.abs(values)
    expected = sum((change @ mix) * image for change, image in tried)  # those are orthonormal
    return values, float(np.linalg.norm(across(mix) - expected) / max(*np.abs(values), 1) ** 2)


def nontrivial(values: np.ndarray) -> np.ndarray:
    """Return the multipliers without the 1 that a free orbit has for a shift in time."""
    return np.delete(values, np.abs(values - 1).argmin())


def from_peak(shooter: Shooter, found: Closed) -> Closed:
    """Return the same free orbit, from where its readout is highest."""
    (state, period, value), curve = found.orbit, found.smooth("readout")
    share = curve.argmax() / curve.size or 1
    return closed(shooter, Orbit(shooter.shoot(state, share * period, value).end, period, value))
