"""The errors of one step, relative to the density's spread. For a smooth flow they go as dt³."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meanfield.backend import slabs
from meanfield.core.shapes import PerVariable, Scalar
from meanfield.density.methods.remap.frame import Frame, Sample, Shape, Trends
from meanfield.equation.equation import Equation, Instant
from meanfield.models.fields import Fields

GROWTH = 0.08
"""The most that diffusion may widen the density in one step, while the window must keep up."""

ODD = (3 - 5**0.5) / 2

AT_WALLS = 10
"""Mass that is misplaced at a wall soon diffuses back, so it may be this many tolerances."""

RESOLVED = 0.25
"""A step that moves mass by under so many grid cells errs no more at a wall than the grid does."""


class Rates(NamedTuple):
    """How fast the density changes within the moving window, which sets the error of splitting."""

    deformation: Scalar
    """The size of the drift's Jacobian, with each variable in units of its spread."""
    advection: Scalar
    diffusion: PerVariable

    @classmethod
    def of(cls, now: Instant, shape: Shape, trends: Trends, moving: list[int]) -> "Rates":
        """Measure them at the `shape`'s sample points.

        The window follows the mean on the `moving` axes.
        """
        spread, average = _spread(shape), shape.marginals.average
        still = jnp.zeros_like(shape.points)

        def response(direction: PerVariable) -> tuple:
            nudge = still + (direction * spread)[:, None, None]
            return jax.jvp(
                lambda x: shape.drift_diffusion(now, still, shape.field, x), (still,), (nudge,)
            )

        directions = jnp.eye(spread.size, dtype=spread.dtype)
        (drift, diffusion), (slopes, _) = jax.vmap(response, out_axes=(None, 0))(directions)
        slopes, diffusion = _in_spreads(
            shape, jnp.where(jnp.isfinite(slopes), slopes, 0), diffusion
        )
        jacobian = average(slopes**2)
        follows = jnp.array([axis in moving for axis in range(spread.size)])
        carried = jnp.where(follows, average(drift) + trends.mean, 0)[:, None, None]
        advection = jnp.sqrt(average(_in_spreads(shape, drift - carried, diffusion)[0] ** 2))
        return cls(jnp.sqrt(jacobian.sum(0).max()), advection.max(), average(diffusion))

    @property
    def fastest(self) -> Scalar:
        return jnp.maximum(jnp.maximum(self.deformation, self.advection), self.diffusion.max())

    def splitting(self, tolerance: float) -> Scalar:
        """Return the inverse of the step whose error of splitting equals the `tolerance`.

        That error is a twelfth of Strang's double commutators.
        """
        share = self.deformation / jnp.where(self.fastest > 0, self.fastest, 1)
        return self.fastest * jnp.cbrt(share**2 / (12 * tolerance))


def of_quadrature(frame: Frame, shape: Shape, dt: Scalar) -> Scalar:
    """Return the error of taking the drift and diffusion at the middle of a step.

    That is its gap to Simpson's rule, which is large where the model jumps in time.
    """
    drift, diffusion = (k[0] - k[1] - k[2] + k[3] for k in frame.stages)
    return _size(shape, drift, diffusion) * dt / 6


def of_prediction(
    equation: Equation, frame: Frame, shape: Shape, actual: Fields, time: Scalar, dt: Scalar
) -> Scalar:
    """Return the error from what the step did not foresee, by its effect on the drift and diffusion
    at the end.

    One such thing is the gap between the predicted fields and the `actual` ones. The other is a
    forcing whose period fits the step, which only a sample at an odd time can show.
    """
    fractions = jnp.array([0, 0.5, ODD, 1, 1], dt.dtype)
    fields = jax.tree.map(lambda a, b: jnp.stack([*[a] * 4, b]), frame.field(4), actual)
    terms = jax.vmap(
        lambda s, field: shape.drift_diffusion(
            equation.at(time + s * dt), frame.travel[:, None, None], field
        )
    )(fractions, fields)

    def missed(samples: jax.Array) -> Sample:
        start, middle, odd, end, corrected = samples
        parabola = start + ODD * (end - start) + 2 * ODD * (1 - ODD) * (2 * middle - start - end)
        return jnp.abs(corrected - end) / 2 + jnp.abs(odd - parabola)

    return _size(shape, *map(missed, terms)) * dt


def at_walls(piles: jax.Array, tolerance: Scalar) -> Scalar:
    """Return how near a sweep is to its limit, of 1, from its `sweep.piles` at the walls.

    It piles mass on a wall, or draws it away, before diffusion can answer. That mass times how far
    it moves, in grid cells, must be under the `tolerance`, unless that distance is `RESOLVED`.
    """
    mass, error = slabs.total(piles).reshape(2, 2).T
    return jnp.sqrt(error / jnp.maximum(tolerance, mass * RESOLVED**2)).max()


def _size(shape: Shape, drift: Sample, diffusion: Sample) -> Scalar:
    drift, diffusion = _in_spreads(shape, drift, diffusion)
    return jnp.sqrt(shape.marginals.average(drift**2 + diffusion**2).max())


def _in_spreads(shape: Shape, drift: Sample, diffusion: Sample) -> tuple[Sample, Sample]:
    """Return both as rates, with each variable in units of its spread.

    This comes before any squaring, which in the model's own units could leave float32's range.
    """
    inverse = 1 / _spread(shape)[:, None, None]
    return drift * inverse, diffusion * inverse * inverse


def _spread(shape: Shape) -> PerVariable:
    """Return each variable's standard deviation, but on a circle no more than its radius.

    A density that lies across the seam would seem wider than it is.
    """
    most = [v.length / (2 * jnp.pi) if v.periodic else jnp.inf for v in shape.variables]
    return jnp.minimum(shape.deviation, jnp.array(most, shape.deviation.dtype))
