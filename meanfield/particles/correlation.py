"""Noise that is correlated between variables, and how a wall reflects it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from meanfield.core.shapes import PerCell
from meanfield.equation.equation import Terms
from meanfield.formulas.functions import root
from meanfield.models import Model, features
from meanfield.models.base import State
from meanfield.models.boundaries import Reflecting


def mixed(model: Model, noise: Sequence[PerCell | None]) -> list[PerCell | None]:
    """Independent normal numbers times the Cholesky factor of the correlations.

    It is written out, so that they may differ between cells, and may be ±1.
    """
    pairs, found = features.correlations(model), list[Any](noise)
    axes, factor = sorted({axis for pair in pairs for axis in pair}), dict[tuple, Any]()
    for row, i in enumerate(axes):
        for column, j in enumerate(axes[:row]):
            rest = pairs.get((j, i), 0.0) - sum(factor[i, k] * factor[j, k] for k in axes[:column])
            factor[i, j] = rest / jnp.where(factor[j, j] > 1e-4, factor[j, j], jnp.inf)
        rest = jnp.asarray(1 - sum(factor[i, k] ** 2 for k in axes[:row]), float)
        factor[i, i] = root(jnp.where((rest < 0) & (rest > -1e-4), 0, rest))
        if noise[i] is not None:
            found[i] = sum(factor[i, k] * noise[k] for k in axes[: row + 1])
    return found


def slid(model: Model, free: State, terms: Sequence[Terms]) -> list[PerCell]:
    """The `free` cells, moved along each wall that is about to mirror them.

    No flux crosses a wall only if it pushes along a column of the diffusion matrix.
    """
    found = list(free)
    for pair, c in features.correlations(model).items():
        for normal, along in (pair, pair[::-1]):
            own, other = (terms[axis].diffusion for axis in (normal, along))
            slant = c * root(other / jnp.where(own > 0, own, jnp.inf))  # type: ignore[operator, arg-type]
            for boundary, end in model.variables[normal].ends():
                if isinstance(boundary, Reflecting):
                    found[along] += slant * (boundary.confine(free[normal], end) - free[normal])
    return found
