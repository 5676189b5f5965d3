"""From a composed configuration to the objects that the Python interface takes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from meanfield import Fluctuation, Grid, Light, Protocol, models
from meanfield.core.refusals import require_choice, require_keys
from meanfield.density import methods
from meanfield.density.choice import AUTO
from meanfield.errors import InputError
from meanfield.models.initial import Law, law_from
from meanfield.population import diversity, wiring
from meanfield.readers.networks import read_network
from meanfield.readers.starts import start_from

NOT_ARGUMENTS = ("plots", "output", "cache", "device", "hosts", "resume", "start")


def arguments(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a command's function, which bear the names of its keys."""
    found = {key: value for key, value in config.items() if key not in NOT_ARGUMENTS}
    found |= found.pop("time", {}) | found.pop("particles", {})
    makers: dict[str, Callable[[Any], Any]] = {
        "model": model,
        "grid": lambda keys: Grid(**keys),
        "scheme": _scheme,
        "light": _light,
        "protocols": lambda items: [*map(_protocol, items)],
        "bounds": _dotted,
        "wiring": _wiring,
        "diversity": _by_name("diversity", _diversity),
        "fluctuations": _by_name("fluctuations", lambda key, keys: _make(key, Fluctuation, keys)),
    }
    found = {key: makers[key](value) if key in makers else value for key, value in found.items()}
    if config.get("start"):
        found["model"] = start_from(found["model"], config["start"])
    return found


def model(config: Mapping[str, Any]) -> models.Model:
    parameters = dict(config)
    name, domains, laws = (parameters.pop(key, {}) for key in ("name", "variables", "initial"))
    if name == "populations":
        own = {key: _with_laws(f"model.{key}", config[key]) for key in config["populations"]}
        return models.Populations.from_description({**config, **own})
    if name == "equations":
        if "equations" not in config:
            raise InputError("model=equations has none; give model=FILE, a YAML file of equations.")
        return models.Equations.from_description(_with_laws("model", config))
    require_choice("model.name", name, models.BUILT_IN)
    default = models.BUILT_IN[name]()  # type: ignore[call-arg]
    require_keys("model.variables.", domains, default.names)
    return default.replace(
        variables=tuple(_variable(v, domains[v.name]) for v in default.variables),
        initial={name: _law(f"model.initial.{name}", law) for name, law in laws.items()},
        **parameters,
    )


def _with_laws(key: str, config: Any) -> dict[str, Any]:
    """A model's keys, with a law for each start that is not a formula."""
    laws = _mapping(key, config).get("initial", {}).items()
    starts = {k: v if isinstance(v, str) else _law(f"{key}.initial.{k}", v) for k, v in laws}
    return {**config, "initial": starts}


def _variable(default: models.Variable, domain: Any) -> models.Variable:
    if not isinstance(domain, list) or len(domain) != 2:
        raise InputError(f"model.variables.{default.name}={domain} must be [lower,upper].")
    return dataclasses.replace(default, lower=domain[0], upper=domain[1])


def _law(key: str, config: Any) -> Law:
    """A law by its keys. Hydra keeps the default's beside new ones, and the later kind wins."""
    if isinstance(config, Mapping) and len(config) > 2:
        require_keys(f"{key}.", config, ("mean", "variance", "lower", "upper"))
        config = dict(list(config.items())[2:])
    return law_from(key, config)


def _scheme(config: Any) -> methods.Method | str:
    keys = _mapping("scheme", config)
    kind = keys.pop("method", "explicit")
    require_choice("scheme.method", kind, [*methods.KINDS, AUTO])
    if kind == AUTO:
        given = {key: value for key, value in keys.items() if value is not None}
        return methods.Method.named("fifth", **given) if given else AUTO
    return _make("scheme", methods.KINDS[kind], keys)


def _light(config: Mapping[str, Any]) -> Light | None:
    if config["shape"] is not None:
        return Light(**config)
    if config["level"] is not None or config["shifts"] or config["day"] is not None:
        raise InputError("light=dark takes no other keys; choose a shape, such as light=square.")
    return None


def _protocol(config: Any) -> Protocol:
    keys = _mapping("protocols", config)
    if "from" not in keys:
        return _make("protocols", Protocol, keys)
    from meanfield.readers import schedules  # the reader of tables is slow to import

    require_keys("protocols.", keys, ["parameter", "from", *schedules.TABLE_KEYS])
    if "parameter" not in keys:
        raise InputError("protocols.parameter is missing; give it too.")
    return schedules.read_protocol(str(keys.pop("from")), **keys)


def _dotted(config: Mapping[str, Any]) -> dict[str, Any]:
    """Settings by parameter, where those of one population lie a level deeper."""
    found: dict[str, Any] = {}
    for name, given in config.items():
        deeper = isinstance(given, Mapping)
        found |= {f"{name}.{own}": x for own, x in given.items()} if deeper else {name: given}
    return found


def _wiring(config: Mapping[str, Any]) -> wiring.Wiring:
    keys = dict(config)
    kind = keys.pop("kind")
    require_choice("wiring.kind", kind, wiring.KINDS)
    if kind == "custom":
        if keys.get("file") is None:
            raise InputError("wiring=custom needs wiring.file=PATH.")
        keys["weights"] = read_network(
            str(keys["file"]), **{key: keys.pop(key, None) for key in ("first", "layout")}
        )
    return _make("wiring", wiring.KINDS[kind], keys)


def _diversity(key: str, config: Any) -> diversity.Diversity:
    keys = _mapping(key, config)
    law = keys.pop("law", "normal")
    require_choice(f"{key}.law", law, diversity.LAWS)
    if "parts" in keys:
        parts = keys["parts"] if isinstance(keys["parts"], list) else [keys["parts"]]
        keys["parts"] = [_diversity(f"{key}.parts", part) for part in parts]
    return _make(key, diversity.LAWS[law], keys)


def _by_name(key: str, make: Callable[[str, Any], Any]) -> Callable[[Any], Any]:
    """Makes each parameter's setting. Those of one population lie a level deeper."""

    def made(named: Mapping[str, Any]) -> dict[str, Any] | None:
        flat: dict[str, Any] = {}
        for name, keys in named.items():
            inner = keys.values() if isinstance(keys, Mapping) else ()
            deeper = inner and all(isinstance(each, Mapping) for each in inner)
            flat |= {f"{name}.{own}": x for own, x in keys.items()} if deeper else {name: keys}
        return {name: make(f"{key}.{name}", keys) for name, keys in flat.items()} or None

    return made


def _make(key: str, kind: Any, config: Any) -> Any:
    """The dataclass `kind`, from keys that bear the names of its fields."""
    keys, fields = _mapping(key, config), dataclasses.fields(kind)
    require_keys(f"{key}.", keys, [field.name for field in fields])
    for field in fields:
        if field.name not in keys and field.default is dataclasses.MISSING:
            raise InputError(f"{key}.{field.name} is missing; give it too.")
    return kind(**keys)


def _mapping(key: str, config: Any) -> dict[str, Any]:
    if not isinstance(config, Mapping):
        raise InputError(f"{key}={config} must be a set of keys, written {{key:value,...}}.")
    return dict(config)
