"""A model with so many variables that code for each by itself would take minutes to compile."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.formulas.alike import together
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, names_in
from meanfield.models.base import Field, Model, State
from meanfield.models.equations import Equations

MOST_APART = 16
"""Up to so many variables, code for each is worth its compiling: it runs faster."""


class Stacked(Equations):
    """The same equations for a state that is one array, with the variables on its first axis."""

    @classmethod
    def of(cls, model: Model) -> "Stacked":
        """Without the checks of a new model, as its parameters may be on a device by now."""
        copy = object.__new__(cls)
        for field in dataclasses.fields(model):
            object.__setattr__(copy, field.name, getattr(model, field.name))
        return copy

    def signal(self, state: State) -> list[Any]:
        fields = [tree for _, tree in self.program.fields]
        return list(self._together(fields, state[0])) if fields else []

    def kernel(self, offset: State) -> list[Any]:
        return []

    def wrapped_kernels(self, offset: State) -> list[jax.Array]:
        return []

    def drift(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        return [self._together([tree for _, tree in self.program.drift], state[0], time, field)]

    def diffusion(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        given = dict(self.program.diffusion)
        trees = [given.get(name, 0.0) for name in self.names]
        return [self._together(trees, state[0], time, field) if given else None]

    @property
    def noisy_axes(self) -> list[int]:
        given = dict(self.program.diffusion)
        return [axis for axis, name in enumerate(self.names) if name in given]

    def _together(
        self, formulas: Sequence[Expression], cells: jax.Array, time: Any = None, field: Field = ()
    ) -> jax.Array:
        like = cells[0]
        fields = dict(zip(dict(self.program.fields), field, strict=False))
        values: dict[Any, Any] = self.values | fields | {TIME: time}
        rows: dict[Any, Any] = {name: (cells, axis) for axis, name in enumerate(self.names)}

        def column(leaves: Sequence[Expression]) -> Any:
            if len(set(leaves)) == 1 and leaves[0] not in rows:
                return values.get(leaves[0], leaves[0])
            if all(isinstance(leaf, float) for leaf in leaves):
                return jnp.array(leaves, like.dtype).reshape(-1, *[1] * like.ndim)
            # Neighbours that come from the same table are taken in one go.
            tables = itertools.groupby(leaves, lambda leaf: id(rows.get(leaf, [None])[0]))
            return jnp.concatenate([part(list(same)) for _, same in tables])

        def part(leaves: list[Any]) -> jax.Array:
            if leaves[0] in rows:
                return rows[leaves[0]][0][np.array([rows[leaf][1] for leaf in leaves])]
            own = [jnp.asarray(values.get(leaf, leaf), like.dtype) for leaf in leaves]
            stack = jnp.stack(jnp.broadcast_arrays(*own))
            return jnp.broadcast_to(stack.T, (*like.shape, len(own))).T

        for layer in _layers(dict(self.program.definitions), formulas):
            table = together(list(layer.values()), column, like)
            rows |= {name: (table, row) for row, name in enumerate(layer)}
        return together(formulas, column, like)


def gains_by_stacking(model: Model) -> bool:
    """Whether a model is large, and its drift and diffusion can take the `Stacked` form.

    The Itô correction moves all variables at once, so no diffusion may read another's variable.
    """
    if type(model) is not Equations or len(model.names) <= MOST_APART or model.program.kernels:
        return False
    definitions, names = dict(model.program.definitions), set(model.names)
    for name, tree in model.program.diffusion:
        used = [tree, *(each for layer in _layers(definitions, [tree]) for each in layer.values())]
        if set().union(*map(names_in, used)) & names - {name}:
            return False
    return True


def _layers(definitions: dict[str, Expression], formulas: Sequence[Expression]) -> list[dict]:
    """The definitions that the `formulas` need, in layers that each use only those before."""
    needed, depths = set().union(*map(names_in, formulas)), dict[str, int]()
    for name in reversed(definitions):
        if name in needed:
            needed |= names_in(definitions[name])
    for name in (name for name in definitions if name in needed):
        depths[name] = 1 + max((depths.get(n, 0) for n in names_in(definitions[name])), default=0)
    layers = range(1, max(depths.values(), default=0) + 1)
    return [{name: definitions[name] for name in depths if depths[name] == n} for n in layers]
