"""Coloured noise on a parameter."""

import equinox as eqx
import jax
import jax.numpy as jnp

from meanfield.equation import paths


class Fluctuation(eqx.Module):
    """Multiplies a parameter by 1 + η, with η a stationary Ornstein–Uhlenbeck process.

    Attributes:
        sd: The standard deviation of η.
        correlation_time: The time over which η forgets, by a factor of e.
        common: Whether all cells of a network share one η.
    """

    sd: float
    correlation_time: float
    common: bool = eqx.field(static=True, default=False)

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """η from its stationary law."""
        return self.sd * jax.random.normal(key, (1 if self.common else count,))

    def shared(self, key: jax.Array, name: str, time: jax.Array) -> jax.Array:
        """A common η at a `time`, on the path that a `key` and the parameter's `name` fix."""
        return self.sd * paths.ornstein_uhlenbeck(
            paths.named(key, f"η {name}"), time / self.correlation_time
        )

    def advance(self, eta: jax.Array, step: jax.typing.ArrayLike, key: jax.Array) -> jax.Array:
        """η a `step` later. Exact for any step."""
        return self.relax(eta, step, self.draw(key, eta.size))

    def relax(self, eta: jax.Array, step: jax.typing.ArrayLike, fresh: jax.Array) -> jax.Array:
        """`advance`, with a `fresh` draw that has been made already."""
        ratio = jnp.asarray(step) / self.correlation_time
        return eta * jnp.exp(-ratio) + jnp.sqrt(-jnp.expm1(-2 * ratio)) * fresh
