"""Compiled programs as files in the cache, written by JAX's private picklers."""

import io
import pickle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Layout
from jax.experimental.serialize_executable import _JaxPjrtPickler, _JaxPjrtUnpickler

from meanfield import sources
from meanfield.backend import cache, fingerprint, runtime

MARKERS = (fingerprint.NO_WRAPPER, Layout.AUTO)
"""Equinox and JAX compare these by identity, so a stored program must get them back, not copies.

With a copy of the second, its results would have a type that equals no other under JAX 0.12.
"""


class _Pickler(_JaxPjrtPickler):
    def persistent_id(self, value: Any) -> Any:
        places = [place for place, marker in enumerate(MARKERS) if value is marker]
        return ("marker", *places) if places else super().persistent_id(value)


class _Unpickler(_JaxPjrtUnpickler):
    def persistent_load(self, name: Any) -> Any:
        return MARKERS[name[1]] if name[0] == "marker" else super().persistent_load(name)


def write(key: str, compiled: Any) -> None:
    """Store a `compiled` program under a `key`, if it can be stored."""
    unloaded = getattr(compiled._executable, "_unloaded_executable", None)
    if unloaded is None or compiled._params.const_args or sources.digest() != sources.AT_IMPORT:
        return
    parts = unloaded, jax.tree.leaves(compiled.args_info), compiled.out_tree, compiled._no_kwargs
    try:
        _Pickler(stream := io.BytesIO()).dump(parts)
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return  # such as a program that calls back into Python
    cache.write(key, stream.getvalue())


def read(key: str, arguments: tuple) -> jax.stages.Compiled | None:
    """Load the program that is stored under a `key`, for `arguments` of this structure."""
    content = cache.read(key)
    if content is None or sources.digest() != sources.AT_IMPORT:
        return None
    if b"lapack_" in content:  # JAX finds those routines only as it lowers one; a call would crash
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    device = runtime.device()
    try:
        stored = _Unpickler(io.BytesIO(content), device.client, [device]).load()
        unloaded, inputs, outputs, no_kwargs = stored
        inputs = jax.tree.unflatten(jax.tree.structure((arguments, {})), inputs)
        return jax.stages.Compiled(unloaded.load(), [], inputs, outputs, no_kwargs=no_kwargs)
    except RuntimeError:  # the device's driver no longer takes it
        return None
