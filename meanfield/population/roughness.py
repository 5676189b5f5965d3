"""Finding where a model's noise is not smooth, by following it along lines through the range."""

from typing import NamedTuple

import numpy as np
import scipy

from meanfield.equation.equation import Instant
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.population.probing import TIMES, terms_at

LINES, ALONG = 8, 2048
"""The number of lines along each axis, and of the points on each."""

NO_CHANGE = 1e-5
"""A noise that changes by under this share of itself along a line is constant."""

NEAR, FAR, ABRUPT = 16, 128, 0.6
"""A noise is abrupt where its change over `NEAR` points is `ABRUPT` times that over `FAR` ones."""

LEAST_JUMP = 0.01
"""A smaller share than this of the noise is no jump."""

CLEARANCE = 4
"""Two jumps must be so many standard deviations of a step apart."""


class Roughness(NamedTuple):
    """The variables whose noise, √(2D), is not smooth. Each entry lists their axes."""

    own: tuple[int, ...] = ()
    """Along the variable itself it jumps, has an infinite slope, or is switched off."""
    jumping: tuple[int, ...] = ()
    """It jumps, or nearly so, between two values that are not zero."""
    borrowed: tuple[int, ...] = ()
    """It reads another variable, in a model whose noise is rough somewhere or is correlated."""
    dead_zones: bool = False
    """Whether some noise vanishes over a stretch of the range."""


def rough_noise(model: Model) -> tuple[Roughness, float]:
    """Return how a model's noise is rough, and the longest step that meets one jump at a time."""
    reads = Instant(model, np.zeros(()), 1.0).noise_dependence()  # type: ignore[arg-type]
    own, jumping, dead, rough, longest = [], [], False, False, np.inf
    for axis in np.flatnonzero(reads.any(axis=0)).tolist():
        noises = _along(model, axis)
        rough |= any(_is_rough(noises[..., other]) for other in np.flatnonzero(reads[:, axis]))
        noise, variable = noises[..., axis], model.variables[axis]
        if not reads[axis, axis]:
            continue
        jumps = _jumps(noise) if model.calculus == "ito" else []
        if _is_rough(noise) or jumps:
            own.append(axis)
            dead |= bool(noise.any() and not noise[:, 1:-1].all())
        if jumps:
            jumping.append(axis)
            gap = min(np.diff(places, append=np.inf).min() for places in jumps)
            longest = min(longest, (gap * variable.length / ALONG / CLEARANCE / noise.max()) ** 2)
    others = (reads & ~np.eye(len(reads), dtype=bool)).any(axis=1)
    borrowed = np.flatnonzero(others & bool(rough or own or model.noise_correlations)).tolist()
    return Roughness(tuple(own), tuple(jumping), tuple(borrowed), dead), longest


def require_continuous(model: Model) -> None:
    """Refuse Stratonovich's reading of a noise that jumps. Its drift would be infinite there."""
    if model.calculus == "ito":
        return
    varying = Instant(model, np.zeros(()), 1.0).multiplicative()  # type: ignore[arg-type]
    for axis in np.flatnonzero(varying).tolist():
        if _jumps(_along(model, axis)[..., axis], within=2):
            raise InputError(
                f"calculus=stratonovich cannot take the jump in the diffusion of "
                f"{model.names[axis]}; spread it over 1% of the range with tanh, or write the "
                "model in Itô's form."
            )


def _along(model: Model, axis: int) -> np.ndarray:
    """Return √(2D) by line, point and variable. On a circle the lines go on past the seam."""
    random, (lower, upper) = np.random.default_rng(axis), model.domain.T
    points = np.repeat(random.uniform(lower, upper, (LINES, 1, lower.size)), ALONG, axis=1)
    points[..., axis] = np.linspace(lower[axis], upper[axis], ALONG)
    times = np.repeat(TIMES[:: TIMES.size // LINES], ALONG)
    noise = np.sqrt(2 * terms_at(model, times, points.reshape(-1, lower.size))[1])
    noise = np.nan_to_num(noise).reshape(points.shape)
    return np.hstack([noise, noise[:, 1:FAR]]) if model.variables[axis].periodic else noise


def _is_rough(noise: np.ndarray) -> bool:
    # A smooth function changes eight times as much over eight times the distance.
    near, far = (np.abs(noise[:, gap:] - noise[:, :-gap]).max() for gap in (1, 8))
    return bool(6 * near > far > NO_CHANGE * noise.max() or not noise.any())


def _jumps(noise: np.ndarray, within: int = NEAR) -> list[np.ndarray]:
    """Return the points at which the noise jumps `within` so many, for each line that has any."""
    lowest, far_lowest, highest, far_highest = (
        bound(noise, size, axis=1, mode="nearest")
        for bound in (scipy.ndimage.minimum_filter1d, scipy.ndimage.maximum_filter1d)
        for size in (within, FAR * within // NEAR)
    )
    change = highest - lowest
    abrupt = (change > ABRUPT * (far_highest - far_lowest)) & (change > LEAST_JUMP * highest)
    slopes = np.abs(np.diff(noise, axis=1, prepend=noise[:, :1]))
    steep = abrupt & (lowest > 0) & (slopes > change / within)
    firsts = steep & ~np.roll(steep, 1, axis=1)
    return [np.flatnonzero(line) for line in firsts if line.any()]
