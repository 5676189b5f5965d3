"""Which of a model's parameters are rates, and so change with the unit of time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime
from meanfield.backend.programs import brief
from meanfield.models import Model
from meanfield.population.probing import scattered_states

POINTS, ROUNDING = 16, 1e-7


def rates_among(model: Model, names: Sequence[str]) -> list[str]:
    """Return those `names` that multiply some terms of the drift or the diffusion.

    If another parameter scales all of those terms too, as a time constant does, either could carry
    the unit. Then the name is left out.
    """
    own, states = [*model.parameters], scattered_states(model, 2 * POINTS).T
    base = np.array([float(x) or 0.1 for x in model.parameters.values()])
    others = base * (1 + np.vstack([0 * base, np.eye(base.size)]) / 4)
    found = []
    for name in names:
        place = own.index(name)
        trials = np.repeat(others[None], 3, axis=0)
        trials[..., place] = base[place] * np.array([[1], [1.5], [2]])
        with runtime.working_precision("float64"):
            terms = np.nan_to_num(
                brief(_terms)(model, trials, *np.split(states, 2, axis=1), own=(*own,))
            )
        slopes, further = np.diff(terms, axis=0)
        size = np.linalg.norm(slopes[0])
        if not size or np.abs(further[0] - slopes[0]).max() > ROUNDING * size:
            continue
        factors = slopes @ slopes[0] / size**2
        scaled = np.abs(slopes - factors[:, None] * slopes[0]).max(axis=1) < ROUNDING * size
        found += [name] * (not (scaled & (np.abs(factors - 1) > ROUNDING)).any())
    return found


def _terms(
    model: Model, trials: jax.Array, states: jax.Array, heard: jax.Array, *, own: tuple[str, ...]
) -> jax.Array:
    """Return the terms at some `states`, among cells at others, for each row of parameters."""

    def at(values: jax.Array) -> jax.Array:
        changed = model.with_values(dict(zip(own, values, strict=True)))
        given = jnp.zeros(()), list(states), changed.lone_field(list(heard))
        terms = [*changed.drift(*given), *changed.diffusion(*given)]
        return jnp.hstack([x + 0 * states[0] for x in terms if x is not None])

    return jax.vmap(jax.vmap(at))(trials)
