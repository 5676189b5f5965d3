"""Telling JAX when a user's code has come to mean something else.

JAX traces a class's method once, and goes on using that even if a global variable that it read has
changed. So a command runs within an *edition* of the user's code, and nothing that was traced in
one edition is used in another.
"""

import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

current = jax.make_user_context()
"""`with current(edition)` enters one. For the package's own code it stays `None`."""

_numbers = itertools.count(1)


def unknown() -> int:
    """Return an edition that equals no other, for code that cannot be told from what it was."""
    return next(_numbers)


def is_unknown() -> bool:
    return isinstance(current.value, int)


def of(function: Callable, *arguments: Any) -> str | int:
    """Return the edition of what a `function` now does, whatever the values of its `arguments`."""
    try:
        with current(unknown()), jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), float), arguments)
            return digest(jax.jit(lambda *given: function(*given)).lower(*shapes))
    except Exception:  # if that is a fault of the code, the run will meet it and explain it
        return unknown()


def digest(lowered: jax.stages.Lowered) -> str:
    """Return a name for a traced program, with every constant that is in it."""
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()
