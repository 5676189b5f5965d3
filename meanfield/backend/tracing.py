"""Looking into JAX's tracing, which takes names that are not part of its stable interface."""

import contextlib
import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

T = TypeVar("T")

Known = tuple[Any, int] | None
"""A value, with a bit set for each marked input that it depends on; or `None` if it is unknown."""

BRANCHES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("lt", "ge", "min", "max"), jnp.less),
    **dict.fromkeys(("gt", "le"), jnp.greater),
    **dict.fromkeys(("sign", "abs"), lambda x: x < 0),
    **dict.fromkeys(("floor", "ceil"), jnp.floor),
    "round": jnp.round,
    "rem": lambda a, b: jnp.floor(a / b),
}
"""The operations that jump or bend, each with a function that tells its branches apart."""


def is_traced(value: Any) -> bool:
    """Whether `value` stands for numbers that are not known yet, as inside `jax.jit`."""
    return isinstance(value, jax.core.Tracer)


def is_ours(instance: Any) -> bool:
    """Whether an object's class is the package's own, so that all its code is known."""
    return type(instance).__module__.partition(".")[0] == "meanfield"


def with_fields(instance: T, **fields: Any) -> T:
    """`dataclasses.replace` without the class's checks, which traced values could not pass."""
    made = copy.copy(instance)
    for name, value in fields.items():
        object.__setattr__(made, name, value)
    return made


def eagerly() -> contextlib.AbstractContextManager:
    """Compute real numbers inside this block, even if the caller is being traced."""
    return jax.core.eval_context()


def as_data(function: Callable[..., T], *examples: Any) -> Callable[..., T]:
    """Return a `function` as a pytree of the arrays that it closes over, so that it can leave
    `vmap`. It takes arrays like the `examples`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def called(closed_over: list[Any], *given: Any) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, closed_over, *given))

    return jax.tree_util.Partial(called, traced.consts)


def partly_evaluated(
    traced: Any, inputs: Sequence[Known], visit: Callable[[str, list[Any], list[int]], None]
) -> list[Known]:
    """Evaluate as much of a function from `jax.make_jaxpr` as its known `inputs` allow.

    `visit` is called with the name, the arguments and their marks, for each operation that could
    be evaluated and that depends on the input marked 1. The function's outputs are returned.
    """
    known = dict(zip(traced.jaxpr.invars, inputs, strict=True))
    known |= {v: (c, 0) for v, c in zip(traced.jaxpr.constvars, traced.consts, strict=True)}

    def read(atom: Any) -> Known:
        return (atom.val, 0) if isinstance(atom, Literal) else known.get(atom)

    for step in traced.jaxpr.eqns:
        given, name = [read(atom) for atom in step.invars], step.primitive.name
        results: list[Known] = [None] * len(step.outvars)
        if name in ("jit", "custom_jvp_call"):
            inner = step.params["jaxpr" if name == "jit" else "call_jaxpr"]
            results = partly_evaluated(inner, given, visit)
        elif None not in given and not name.startswith("custom"):
            values, marks = ([each[part] for each in given if each] for part in (0, 1))
            made = step.primitive.bind(*values, **step.params)
            marked = functools.reduce(operator.or_, marks, 0)
            results = [(x, marked) for x in (made if step.primitive.multiple_results else [made])]
            if marked & 1:
                visit(name, values, marks)
        known |= dict(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in traced.jaxpr.outvars]


def reads_first_input(traced: Any) -> bool:
    """Whether a function from `jax.make_jaxpr` uses its first argument at all."""
    jaxpr = traced.jaxpr
    used = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
    return any(atom is jaxpr.invars[0] for atom in used)
