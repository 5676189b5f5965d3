"""Changing one setting of a run by its key, as continuation and scans do."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.core.refusals import require_keys, require_number, suggestion
from meanfield.errors import InputError
from meanfield.population.population import Population

WHOLE = {"seed": "seed", "particles.count": "count"}
PARTS = ("diversity", "fluctuations", "light", "wiring")


def check_plane(
    parameter: str, ends: Sequence[float], second: str | None, second_values: Sequence[float]
) -> None:
    """Refuse a `range` that is not two numbers, and half of a second axis."""
    if np.shape(ends) != (2,) or ends[0] == ends[1]:
        raise InputError(f"range={ends} must be two different numbers, such as [0.1,1].")
    for key, values in {"range": ends, "second_values": second_values}.items():
        for value in values:
            require_number(key, value)
    if bool(second) != bool(len(second_values)) or second == parameter:
        raise InputError("Give second_values together with a second_parameter of its own.")


def varied(population: Population, key: str, value: Any) -> Population:
    """The `population` with a new `value` under the command line's `key`.

    A model's parameter may also go by its bare name.
    """
    head, *path = key.split(".")
    model, name = population.model, key.removeprefix("model.")
    if name in model.parameters or (name in model.forceable and "." not in name):
        return dataclasses.replace(population, model=model.replace(**{name: value}))
    if key in WHOLE:
        return dataclasses.replace(population, **{WHOLE[key]: value})
    if head not in PARTS or not path:
        remedy = suggestion(name, model.parameters)
        raise InputError(f"parameter={key} is not a parameter of this model; {remedy}")
    if not getattr(population, head):
        raise InputError(f"{key} cannot vary in a run without {head}; set that too.")
    return _replaced(population, [head, *path], value, "")


def _replaced(part: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    name, *rest = path
    if isinstance(part, Mapping):
        if rest and f"{name}.{rest[0]}" in part:  # a parameter of one population
            name = f"{name}.{rest.pop(0)}"
        require_keys(key, [name], part)
        return {**part, name: _replaced(part[name], rest, value, f"{key}{name}.")}
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    require_keys(key, [name], [field.name for field in fields])
    changed = _replaced(getattr(part, name), rest, value, f"{key}{name}.")
    return dataclasses.replace(part, **{name: changed})
