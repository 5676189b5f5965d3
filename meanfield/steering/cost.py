"""A cost: a formula that is averaged over the cells, which may belong to several populations."""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, Operation, evaluate, names_in, parse
from meanfield.models import Equations, Model, Variable
from meanfield.models.initial import Uniform
from meanfield.population.switches import SAMPLES, switch_times
from meanfield.runs.pure import Cells
from meanfield.storage import pooling

EVERY = -1
"""Stands for all populations, in place of the number of one."""


class Cost(NamedTuple):
    """A formula of some `means`, which it reads by their places in that list."""

    tree: Expression
    means: tuple[tuple[int, Expression], ...]
    """The number of a population, and a formula to average over its cells."""

    @classmethod
    def of(cls, key: str, text: Any, model: Model, shared: Collection[str]) -> "Cost":
        """Parse a formula of a `model`'s variables, and of names that are `shared` by all cells."""
        owners = _owners(model)
        known, definitions = [*shared, *owners], dict[str, Expression]()
        for name, tree in model.program.definitions if isinstance(model, Equations) else ():
            if names_in(tree) <= {*known}:
                known, definitions[name] = [*known, name], _inlined(tree, definitions)
        means: list[tuple[int, Expression]] = []

        def whose(tree: Expression) -> set[int]:
            return {owners[name] for name in names_in(tree) & owners.keys()}

        def averaged(tree: Any) -> Expression:
            if not (read := whose(tree)):
                return tree
            if len(read) == 1:
                means.append((read.pop(), tree))
                return str(len(means) - 1)
            if not _commutes_with_means(tree.name, [*map(whose, tree.arguments)]):
                raise InputError(
                    f"{key} takes {tree.name} of the variables of several populations, which no "
                    "one cell has; give each mean a name under fields, and use those."
                )
            return Operation(tree.name, tuple(map(averaged, tree.arguments)))

        outer = averaged(_inlined(parse(key, text, known), definitions))
        return cls(outer, tuple(means))

    @property
    def names(self) -> set[str]:
        """The names that it reads."""
        return names_in(self.tree).union(*(names_in(tree) for _, tree in self.means))

    def value(
        self, model: Model, shared: Mapping[str, Any], cells: Sequence[Cells], shares: Any
    ) -> jax.Array:
        """Return the cost. `shares` are the parts that any populations hold of all cells."""

        def mean(number: int, tree: Expression) -> jax.Array:
            if number == EVERY:
                return jnp.stack([mean(i, tree) for i in range(len(cells))]) @ shares / shares.sum()
            (state, weights), names = cells[number], pooling.names(model)[number]
            own = dict(zip(names, state, strict=True))
            own |= {name.partition(".")[2]: x for name, x in own.items()}
            return (weights * evaluate(tree, {**shared, **own})).sum() / weights.sum()

        means = {str(place): mean(*each) for place, each in enumerate(self.means)}
        return jnp.asarray(evaluate(self.tree, {**shared, **means}), cells[0].weights.dtype)

    def jumps(self, constants: Mapping[str, float], end: float) -> np.ndarray:
        """Return the times at which the formula jumps or bends, given the values of `constants`."""
        if TIME not in self.names:
            return np.empty(0)
        trees = (self.tree, *(tree for _, tree in self.means))
        model = _OfTime(trees=trees, constants=(*constants.items(),))  # type: ignore[call-arg]
        return switch_times(model, end, np.linspace(0, end, SAMPLES))


def _owners(model: Model) -> dict[str, int]:
    """Return the population of each variable. A bare name that they all have belongs to `EVERY`."""
    names = pooling.names(model)
    found = {name: number for number, own in enumerate(names) for name in own}
    if model.populations:
        bare = collections.Counter(name.partition(".")[2] for name in found)
        found |= {name: EVERY for name, count in bare.items() if count == len(names)}
    return found


def _commutes_with_means(operation: str, read: Sequence[set[int]]) -> bool:
    """Whether an `operation` may act on the means of arguments that `read` these populations."""
    if operation == "multiply":  # the cells of two populations are independent
        return not all(read) or not (read[0] & read[1] or EVERY in read[0] | read[1])
    linear = ("add", "subtract", "negative", "positive")
    return operation in linear or (operation == "divide" and not read[1])


def _inlined(tree: Expression, definitions: Mapping[str, Expression]) -> Expression:
    if isinstance(tree, Operation):
        return Operation(tree.name, tuple(_inlined(part, definitions) for part in tree.arguments))
    return definitions.get(tree, tree) if isinstance(tree, str) else tree


class _OfTime(Model):
    """A model that switches whenever one of some formulas does."""

    trees: tuple[Expression, ...] = eqx.field(static=True)
    constants: tuple[tuple[str, float], ...] = eqx.field(static=True)

    variables = (Variable("x", 0, 1),)
    initial = {"x": Uniform(0, 1)}  # noqa: RUF012

    def drift(self, time: jax.Array, state: Any, field: Any) -> list[Any]:
        values = collections.defaultdict(lambda: state[0], (*self.constants, (TIME, time)))
        return [sum(evaluate(tree, values) for tree in self.trees)]
