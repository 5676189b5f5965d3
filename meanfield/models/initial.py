"""Laws for the start of one variable. Variables start independently of each other."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.core import normal
from meanfield.core.refusals import require_keys, require_number
from meanfield.errors import InputError

POINT_WIDTH = 1e-12
"""A law without variance is taken to spread over this share of the grid."""


class Law(eqx.Module):
    """A distribution on a line, which solvers cut to the variable's domain and normalise."""

    @abc.abstractmethod
    def masses(self, edges: np.ndarray) -> np.ndarray:
        """The exact probability between each pair of neighbouring `edges`."""

    @abc.abstractmethod
    def draw(self, levels: jax.Array, lower: float, upper: float) -> jax.Array:
        """Samples of the law cut to `lower` and `upper`, from uniform `levels` between 0 and 1."""

    @abc.abstractmethod
    def span(self, tail: float) -> tuple[float, float]:
        """An interval that leaves out no more than the mass `tail` on each side."""

    @abc.abstractmethod
    def check(self, key: str, lower: float, upper: float) -> None:
        """Refuse a law that makes no sense on the domain from `lower` to `upper`."""

    def describe(self) -> Any:
        return {field.name: float(getattr(self, field.name)) for field in dataclasses.fields(self)}


class Normal(Law):
    """The normal law. With `variance=0`, every cell starts at `mean`."""

    mean: float
    _: dataclasses.KW_ONLY  # so that nobody gives a standard deviation by position
    variance: float

    def masses(self, edges: np.ndarray) -> np.ndarray:
        deviation = math.sqrt(self.variance) or POINT_WIDTH * (edges[-1] - edges[0])
        z = (edges - self.mean) / deviation
        # Each tail is differenced from its own side, where it does not round to 1.
        return np.where(z[1:] <= 0, np.diff(normal.cdf(z)), np.diff(-normal.cdf(-z)))

    def draw(self, levels: jax.Array, lower: float, upper: float) -> jax.Array:
        deviation = jnp.sqrt(self.variance)
        scale = jnp.where(deviation > 0, deviation, 1)
        first, last = (
            jax.scipy.special.ndtr((wall - self.mean) / scale) for wall in (lower, upper)
        )
        tiny = jnp.finfo(levels.dtype).eps / 2
        level = jnp.clip(first + levels * (last - first), tiny, 1 - tiny)
        return jnp.clip(self.mean + deviation * jax.scipy.special.ndtri(level), lower, upper)

    def span(self, tail: float) -> tuple[float, float]:
        radius = -normal.quantile(tail) * math.sqrt(self.variance)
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

    def draw(self, levels: jax.Array, lower: float, upper: float) -> jax.Array:
        first, last = jnp.maximum(self.lower, lower), jnp.minimum(self.upper, upper)
        return first + levels * (last - first)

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


class Mixture(Law):
    """The `parts`, in proportion to their `weights`."""

    parts: Sequence[Law] = eqx.field(static=True, converter=tuple)
    weights: Sequence[float] = eqx.field(static=True, converter=tuple)

    def masses(self, edges: np.ndarray) -> np.ndarray:
        return np.average([part.masses(edges) for part in self.parts], 0, self.weights)

    def draw(self, levels: jax.Array, lower: float, upper: float) -> jax.Array:
        inside = [part.masses(np.array([lower, upper]))[0] for part in self.parts]
        bounds = np.append(0, np.cumsum(np.multiply(inside, self.weights)))
        bounds, samples = (bounds / bounds[-1]).tolist(), levels
        for part, first, last in zip(self.parts, bounds, bounds[1:], strict=False):
            within = part.draw((levels - first) / (last - first), lower, upper)
            samples = jnp.where(levels >= first, within, samples)
        return samples

    def span(self, tail: float) -> tuple[float, float]:
        spans = np.array([part.span(tail) for part in self.parts])
        return spans.min(), spans.max()

    def check(self, key: str, lower: float, upper: float) -> None:
        if not self.parts or len(self.parts) != len(self.weights):
            raise InputError(f"{key} needs one or more parts, and a weight for each.")
        for index, (part, weight) in enumerate(zip(self.parts, self.weights, strict=True)):
            require_number(f"{key}.{index}.weight", weight, above=0)
            part.check(f"{key}.{index}", lower, upper)

    def describe(self) -> Any:
        pairs = zip(self.parts, self.weights, strict=True)
        return [{**part.describe(), "weight": weight} for part, weight in pairs]


def law_from(key: str, keys: Any) -> Law:
    """A law from the form that `describe` gives. A single number is a start at that point."""
    if isinstance(keys, Law):
        return keys
    if isinstance(keys, list | tuple) and all(isinstance(part, Mapping) for part in keys):
        parts = [dict(part) for part in keys]
        weights = [part.pop("weight", 1.0) for part in parts]
        return Mixture([law_from(f"{key}.{i}", part) for i, part in enumerate(parts)], weights)
    if not isinstance(keys, Mapping):
        keys = {"mean": keys, "variance": 0.0} if isinstance(keys, numbers.Real) else {}
    require_keys(f"{key}.", keys, ("mean", "variance", "lower", "upper"))
    if keys.keys() == {"mean", "variance"}:
        return Normal(**keys)
    if keys.keys() == {"lower", "upper"}:
        return Uniform(**keys)
    raise InputError(f"{key} needs mean and variance, or lower and upper, or a list of such parts.")


def initial_field(default: Mapping[str, Law]) -> Any:
    """The `initial` field of a model. A caller gives only the laws that differ from `default`.

    They may also be written as in a configuration, so that a number is a start at that point.
    """

    def completed(given: Mapping[str, Any]) -> dict[str, Law]:
        return {**default, **{k: law_from(f"model.initial.{k}", law) for k, law in given.items()}}

    return eqx.field(converter=completed, default_factory=dict)
