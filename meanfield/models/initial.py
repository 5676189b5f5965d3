"""Laws for the start of one variable. Variables start independently of each other."""

import abc
import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from meanfield.errors import InputError, require_number


class Law(eqx.Module):
    """A distribution on a line, which solvers cut to the variable's domain and normalise."""

    @abc.abstractmethod
    def masses(self, edges: np.ndarray) -> np.ndarray:
        """The exact probability between each pair of neighbouring `edges`."""

    @abc.abstractmethod
    def quantile(self, probability: jax.Array, lower: float, upper: float) -> jax.Array:
        """The inverse distribution function of the law cut to `lower` and `upper`."""

    @abc.abstractmethod
    def span(self, tail: float) -> tuple[float, float]:
        """An interval that leaves out no more than the mass `tail` on each side."""

    @abc.abstractmethod
    def check(self, key: str, lower: float, upper: float) -> None:
        """Refuse a law that makes no sense on the domain from `lower` to `upper`."""

    def describe(self) -> dict[str, float]:
        return {field.name: float(getattr(self, field.name)) for field in dataclasses.fields(self)}


class Gaussian(Law):
    """The normal law. With `variance=0`, every cell starts at `mean`."""

    mean: float
    variance: float

    def masses(self, edges: np.ndarray) -> np.ndarray:
        deviation = math.sqrt(self.variance) or 1e-12 * (edges[-1] - edges[0])
        z = (edges - self.mean) / deviation
        # Each tail is differenced from its own side, where it does not round to 1.
        return np.where(z[1:] <= 0, np.diff(special.ndtr(z)), np.diff(-special.ndtr(-z)))

    def quantile(self, probability: jax.Array, lower: float, upper: float) -> jax.Array:
        deviation = jnp.sqrt(self.variance)
        scale = jnp.where(deviation > 0, deviation, 1)
        first, last = (
            jax.scipy.special.ndtr((wall - self.mean) / scale) for wall in (lower, upper)
        )
        tiny = jnp.finfo(probability.dtype).eps / 2
        level = jnp.clip(first + probability * (last - first), tiny, 1 - tiny)
        return jnp.clip(self.mean + deviation * jax.scipy.special.ndtri(level), lower, upper)

    def span(self, tail: float) -> tuple[float, float]:
        radius = -special.ndtri(tail) * math.sqrt(self.variance)
        return self.mean - radius, self.mean + radius

    def check(self, key: str, lower: float, upper: float) -> None:
        require_number(f"{key}.mean", self.mean)
        require_number(f"{key}.variance", self.variance, at_least=0)
        if not lower <= self.mean <= upper:
            raise InputError(
                f"{key}.mean={self.mean:g} starts outside the domain; "
                f"give a value from {lower:g} to {upper:g}, or widen model.variables."
            )


class Uniform(Law):
    """Equal density from `lower` to `upper`."""

    lower: float
    upper: float

    def masses(self, edges: np.ndarray) -> np.ndarray:
        return np.diff(np.clip(edges, self.lower, self.upper)) / (self.upper - self.lower)

    def quantile(self, probability: jax.Array, lower: float, upper: float) -> jax.Array:
        first, last = jnp.maximum(self.lower, lower), jnp.minimum(self.upper, upper)
        return first + probability * (last - first)

    def span(self, tail: float) -> tuple[float, float]:
        # Diffusion rounds the corners at once, and needs room to do so.
        margin = (self.upper - self.lower) / 2
        return self.lower - margin, self.upper + margin

    def check(self, key: str, lower: float, upper: float) -> None:
        require_number(f"{key}.lower", self.lower)
        require_number(f"{key}.upper", self.upper, above=self.lower)
        if self.upper <= lower or self.lower >= upper:
            raise InputError(
                f"{key} starts outside the domain; "
                f"make it overlap {lower:g} to {upper:g}, or widen model.variables."
            )
