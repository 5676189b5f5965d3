"""What a population's settings do not show: the numbers in its files, and what a user's code does.

A resumed run compares these with the stored run's. Data are named by a checksum. Code is tried at
fixed points, since its values stay the same on another node or with another version of JAX.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend import editions, fingerprint, runtime
from meanfield.backend.tracing import is_ours
from meanfield.models import Model
from meanfield.models.table import Tabulated
from meanfield.population.diversity import Diversity
from meanfield.population.population import Population
from meanfield.population.probing import scattered_states
from meanfield.population.tissue import Tissue
from meanfield.population.wiring import Custom

Contents = dict[str, str | list[float]]
"""By the key of an input, a checksum or some values that are known to rounding."""

POINTS = 256


def contents(population: Population) -> Contents:
    """Return all that tells a `population` from another one with the same settings."""
    model, wiring = population.model, population.wiring
    found: Contents = {"model.variables": checksum([_plain(v.boundaries) for v in model.variables])}
    if not _is_known(model):
        found |= {"model": checksum(_declared(model)), "the model's code": _tried(model)}
    for name, law in model.initial.items():
        if isinstance(law, Tabulated):  # its settings have the checksum of its values
            found["start"] = checksum(law.table.values.shape)
        elif not is_ours(law):
            lower, upper = model.domain[model.names.index(name)]
            found[f"model.initial.{name}"] = summed(law.masses(np.linspace(lower, upper, POINTS)))
    for name, diversity in population.laws.items():
        if not all(map(is_ours, _with_parts(diversity))):
            found[f"diversity.{name}"] = summed(population.values(name, 0))
    if isinstance(tissue := population.tissue, Tissue):
        found["tissue"] = checksum(tissue.positions, tissue.core)
    if isinstance(wiring, Custom) or not is_ours(wiring):
        links = (wiring.weights if isinstance(wiring, Custom) else population.matrix(0)).tocsr()
        links.sum_duplicates()  # and sorts them, so the order of a file's lines does not count
        found["wiring"] = checksum(links.indptr, links.indices, links.data)
    if callable(wiring.decay):
        found["wiring.decay"] = summed(wiring.decay(np.geomspace(1e-3, 1e3, POINTS)))
    return found


def edition(model: Model, *others: Any) -> Any:
    """Return the edition of the users' code in a `model` and some `others` that are traced with it.

    Only a model's functions can be traced apart from a solver, to see whether they have changed.
    """
    ends = [boundary for variable in model.variables for boundary in variable.boundaries]
    parts = [*others, *model.extra_terms, *model.variables, *ends, *model.initial.values()]
    if not all(fingerprint.is_known(kind) for kind in {*map(type, parts)}):
        return editions.unknown()
    if _is_known(model):
        return None
    traced = editions.of(_functions, model, 0.0, np.zeros(len(model.names)), 0.0)
    # A start that belongs to the class is no argument of a program, but a constant in it.
    fixed = "initial" not in {field.name for field in dataclasses.fields(model)}
    starts = [law.describe() for law in model.initial.values() if fixed]
    return traced if isinstance(traced, int) else checksum(traced, _declared(model), starts)


def _is_known(model: Model) -> bool:
    return all(fingerprint.is_known(type(part)) for part in model.nested())


def checksum(*values: Any) -> str:
    """Return a short name for some arrays of numbers, or for plain data."""
    found = hashlib.sha256()
    for value in values:
        numbers = isinstance(value, np.ndarray)
        found.update(np.asarray(value, "<f8").tobytes() if numbers else repr(value).encode())
    return found.hexdigest()[:20]


def summed(values: ArrayLike) -> list[float]:
    """Return two sums in which nothing cancels, and which nearly any other `values` would move."""
    sizes = np.arcsinh(np.nan_to_num(np.ravel(np.asarray(values, float))))
    weights = np.random.default_rng(0).uniform(1, 2, sizes.size)
    return [float(weights @ np.abs(sizes)), float(weights @ np.maximum(sizes, 0))]


def _functions(model: Model, time: jax.Array, point: jax.Array, heard: jax.Array) -> list[Any]:
    """Return the values of all of a model's functions at a `point`, where each field is `heard`."""
    state = list(point)
    signals, kernels = model.signal(state), model.kernel(state)
    field = [heard] * (len(signals) + len(kernels) + len(model.extra_fields))
    field = [value * (1 + place / 7) for place, value in enumerate(field)]
    events = [model.after_event(number, time, state) for number in range(len(model.event_times))]
    terms: list[Callable] = [model.drift, model.diffusion]
    terms += [model.process_values] * bool(model.parsed_processes)
    return [signals, kernels, *(term(time, state, field) for term in terms), events]


def _tried(model: Model) -> list[float]:
    times, heard = np.geomspace(1e-3, 1e4, POINTS), np.random.default_rng(1).random(POINTS)
    with runtime.working_precision("float64") as dtype, jax.numpy_dtype_promotion("standard"):
        given = runtime.on_device(model, dtype), times, scattered_states(model, POINTS), heard
        found = jax.jit(jax.vmap(_functions, (None, 0, 0, 0)))(*given)
    return [total for values in jax.tree.leaves(found) for total in summed(values)]


def _declared(model: Model) -> Any:
    """Return what a model's class says of itself, apart from its functions and its numbers."""
    names: tuple[str, ...] = (
        "variables",
        "calculus",
        "readout",
        "extra_fields",
        "noise_correlations",
    )
    names += ("event_times", "max_step", *["parsed_processes"] * bool(model.parsed_processes))
    return [_plain(getattr(model, name)) for name in names]


def _plain(value: Any) -> Any:
    """Return a value as lists, numbers and names. A field that has its default is left out, so
    that a later release may add one.
    """
    if dataclasses.is_dataclass(value):
        fields = [(f, _plain(getattr(value, f.name))) for f in dataclasses.fields(value)]
        return [type(value).__name__, *([f.name, x] for f, x in fields if x != _plain(f.default))]
    if isinstance(value, dict):
        return _plain(list(value.items()))
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, int | float | np.number):
        return float(value)
    return value if isinstance(value, str | None) else type(value).__name__


def _with_parts(law: Diversity) -> Iterator[Diversity]:
    yield law
    for part in getattr(law, "parts", ()):
        yield from _with_parts(part)
