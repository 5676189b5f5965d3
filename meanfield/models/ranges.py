"""A model's ranges as data, so that one compiled program serves any of them.

A model declares its `variables` static, and JAX compiles again for each new static value. So on
its way into a program a model is split in two, and inside it is joined again. A circle keeps its
range, which is part of the equation.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from meanfield.backend.tracing import is_ours, with_fields
from meanfield.models.base import Model
from meanfield.models.stacked import Stacked

NARROWEST = 1e-4
"""A range that moves keeps this share of its first length."""

M = TypeVar("M", bound=Model)

Ranges = Mapping[str, tuple[Any, Any]]
"""The lower and the upper end of some variables, by their names."""


def split_ranges(model: Model) -> tuple[Model, Ranges]:
    """Return the model with `None` for the ends of its ranges, and those ends.

    A model with a user's own class in it is left whole, since that code may need them as plain
    numbers. So is a `Stacked` one, which has its many ranges in one constant.
    """
    parts = [
        *model.nested(),
        *model.variables,
        *(end for v in model.variables for end in v.boundaries),
    ]
    if isinstance(model, Stacked) or not all(map(is_ours, parts)):
        return model, {}
    ranges = {v.name: (v.lower, v.upper) for v in model.variables if not v.periodic}
    return with_ranges(model, dict.fromkeys(ranges, (None, None))), ranges


def bare(model: M) -> M:
    """Return a model of the package's own classes without its ranges and its start."""
    form: Any = split_ranges(model)[0]
    return with_fields(form, initial={}) if is_ours(form) else form


def with_ranges(model: Model, ranges: Ranges) -> Model:
    """Return the model with these `ranges`, which may be traced and are not checked."""
    if not ranges:
        return model
    variables = [
        with_fields(v, lower=ranges[v.name][0], upper=ranges[v.name][1]) if v.name in ranges else v
        for v in model.variables
    ]
    return with_fields(model, variables=tuple(variables))


def ends_at(model: Model, time: Any) -> dict[int, jax.Array]:
    """Return the two ends at a `time` of each range that is given by formulas, by its axis.

    Ends that would meet stay a little apart. Several populations leave this to each of them.
    """
    found = {}
    for each in () if model.populations else model.parsed_processes.ranges:
        ends = jnp.array([model.process_value(x, time, (), ()) for x in each.formulas], float)
        least = NARROWEST * model.variables[each.axis].length
        held = ends.mean() + jnp.array([-0.5, 0.5], ends.dtype) * least
        found[each.axis] = jnp.where(ends[1] - ends[0] > least, ends, held)
    return found
