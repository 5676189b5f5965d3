"""From a composed configuration to the objects that the Python interface takes."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from meanfield import Grid, Scheme, models
from meanfield.errors import InputError, require_choice, suggestion


def arguments(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a command's function, which bear the names of its keys."""
    found = {key: value for key, value in config.items() if key not in ("plots", "output", "cache")}
    found |= found.pop("time") | found.pop("particles", {})
    for key, make in {"grid": Grid, "scheme": Scheme}.items():
        if key in found:
            found[key] = make(**found[key])
    return found | {"model": model(config["model"])}


def model(config: Mapping[str, Any]) -> models.Model:
    parameters = dict(config)
    name = parameters.pop("name")
    require_choice("model.name", name, models.BUILT_IN)
    default = models.BUILT_IN[name]()  # type: ignore[call-arg]
    domains, laws = parameters.pop("variables"), parameters.pop("initial")
    _require_keys("model.variables.", domains, default.names)
    return default.replace(
        variables=tuple(_variable(v, domains[v.name]) for v in default.variables),
        initial={name: _law(f"model.initial.{name}", law) for name, law in laws.items()},
        **parameters,
    )


def require_schema(config: Mapping[str, Any], schema: type, prefix: str = "") -> None:
    """Refuse keys that `+key=value` has slipped past the `schema`: nothing would read them."""
    kinds = {field.name: field.type for field in dataclasses.fields(schema)}
    _require_keys(prefix, config, list(kinds))
    for name, kind in kinds.items():
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            require_schema(config[name], kind, f"{prefix}{name}.")


def _require_keys(prefix: str, given: Iterable[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{prefix}{name} is not a key; {suggestion(name, known)}")


def _variable(default: models.Variable, domain: Any) -> models.Variable:
    if not isinstance(domain, list) or len(domain) != 2:
        raise InputError(f"model.variables.{default.name}={domain} must be [lower,upper].")
    return dataclasses.replace(default, lower=domain[0], upper=domain[1])


def _law(key: str, config: Any) -> models.Law:
    """A uniform law if bounds are given, which win over the default Gaussian's keys."""
    if not isinstance(config, Mapping):
        raise InputError(f"{key}={config} is not a law; set {key}.mean and {key}.variance.")
    _require_keys(f"{key}.", config, ("mean", "variance", "lower", "upper"))
    law = models.Uniform if {"lower", "upper"} & config.keys() else models.Gaussian
    needed = [field.name for field in dataclasses.fields(law)]
    if not config.keys() >= set(needed):
        raise InputError(f"{key} is incomplete; give both {' and '.join(needed)}.")
    return law(*(config[name] for name in needed))
