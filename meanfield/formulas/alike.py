"""Evaluating many formulas of one form together, so that their code is compiled once."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.formulas.expressions import Expression, Operation, evaluate

Column = Callable[[Sequence[Expression]], Any]
"""Gives the values of some names and numbers, along a leading axis."""


def together(formulas: Sequence[Expression], column: Column, like: jax.Array) -> jax.Array:
    """Evaluate the `formulas` along a leading axis, each in the shape of `like`."""
    groups: dict[Expression, list[int]] = collections.defaultdict(list)
    for number, formula in enumerate(formulas):
        groups[_form(formula, itertools.count())].append(number)
    found = []
    for form, numbers in groups.items():
        slots = zip(*(_leaves(formulas[number]) for number in numbers), strict=True)
        values = evaluate(form, {str(slot): column(leaves) for slot, leaves in enumerate(slots)})
        found.append(jnp.broadcast_to(jnp.asarray(values, like.dtype), (len(numbers), *like.shape)))
    order = np.argsort([number for numbers in groups.values() for number in numbers])
    return found[0] if len(found) == 1 else jnp.concatenate(found)[order]


def _form(formula: Expression, slots: Iterator[int]) -> Expression:
    """Return the formula with a numbered slot in place of each of its `_leaves`."""
    if not isinstance(formula, Operation):
        return str(next(slots))
    free = _free(formula)
    parts = [_form(part, slots) for part in free]
    return Operation(formula.name, (*parts, *formula.arguments[len(free) :]))


def _leaves(formula: Expression) -> list[Expression]:
    if not isinstance(formula, Operation):
        return [formula]
    return [leaf for part in _free(formula) for leaf in _leaves(part)]


def _free(operation: Operation) -> tuple[Expression, ...]:
    """Return the arguments, but not a number as an exponent: that decides how a power is taken."""
    fixed = operation.name == "power" and isinstance(operation.arguments[1], float)
    return operation.arguments[:1] if fixed else operation.arguments
