"""The Jacobian of a density in three or more variables, kept as arrays.

Its factors would be too large, so it is only ever applied, some hundred thousand times. Stored,
that takes a small program which knows nothing of the model.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from meanfield.backend.lowering import materialise
from meanfield.density.fluxes.stencil import Banded


class StoredJacobian(eqx.Module):
    """J = `local` + `columns` · `rows`, and a part that draws each node's mass back."""

    local: Banded
    """Drift and diffusion at fixed fields."""
    columns: list[jax.Array]
    rows: jax.Array
    """A column and a row for each field."""
    restoring: jax.Array
    """By grid cell and node, the response to that node's total mass."""

    def times(self, vector: jax.Array, room: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the product with a `vector`, and the `room` from `Banded.room`, to use again."""
        room, several = self.local.placed(vector, room), self.restoring.shape[1] > 1

        def sums() -> tuple[list[jax.Array], jax.Array]:
            totals = jnp.ones_like(self.restoring[:, 0]) @ vector.reshape(self.restoring.shape)
            restored = jnp.ravel(totals * self.restoring) if several else totals
            return [*(self.rows @ vector)], restored

        # A CPU's loop over the cells is fast only if this is stored whole for several nodes, and
        # as a single number for one.
        fields, restored = materialise(sums)
        restored = restored if several else restored * self.restoring.ravel()
        coupled = sum(map(jnp.multiply, fields, self.columns))
        return self.local.times(room) + coupled + restored, room
