"""From what a solver has seen of each population to the arrays of one result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.models import Model, Populations
from meanfield.storage import layout

SINE = "readout_sine"
"""The mean sine of a readout on a circle. It serves to pool `order_parameter`, and is not saved."""

Series = Mapping[str, Any]


def names(model: Model) -> list[tuple[str, ...]]:
    """Return the names that each population's variables have in a result."""
    if not isinstance(model, Populations):
        return [model.names]
    return [model.names[part.axes] for part in model.parts]


def series(model: Model, own: Sequence[Series], measured: Series | None = None) -> dict[str, Any]:
    """Return a result's series, from each population's `own`. They may be traced.

    Those by variable or by field are put side by side. A single number such as `firing_rate` gives
    both `population_firing_rate`, which is NaN where there is none, and one for all cells.
    That follows from the populations' own, unless it is among those `measured` of all together.
    """
    if not isinstance(model, Populations):
        return {name: values for name, values in own[0].items() if name != SINE}
    xp, found, single = own[0]["mean"].__array_namespace__(), {}, {}
    blank = xp.zeros_like(own[0]["mean"][..., 0])
    for name, like in {name: x for each in own for name, x in each.items()}.items():
        if like.ndim == blank.ndim:
            single[name] = [each.get(name) for each in own]
            continue
        widths = [0] * len(own) if name == "fields" else model.sizes
        shapes = [(*blank.shape, width, *like.shape[blank.ndim + 1 :]) for width in widths]
        parts = [x.get(name, xp.zeros(n, like.dtype)) for x, n in zip(own, shapes, strict=True)]
        found[name] = xp.concatenate(parts, axis=blank.ndim)

    def stacked(name: str, missing: float) -> Any:
        given = single.get(name, [None] * len(own))
        return xp.stack([blank + missing if x is None else x for x in given], axis=-1)

    shares = np.array(model.shares, blank.dtype)
    held = shares * (stacked("mass", 1) + stacked("refractory", 0))
    weights = held / xp.maximum(held.sum(-1, keepdims=True), np.finfo(blank.dtype).tiny)
    found["population_mass"] = held
    for name in (name for name in single if name != SINE):
        found.setdefault(f"population_{name}", stacked(name, np.nan))
        if name == "minimum":
            found[name] = stacked(name, np.inf).min(-1)
        elif name == "readout":
            found[name] = xp.where(held > 0, weights * stacked(name, 0), 0).sum(-1)
        elif name.endswith("_error") and name != "synchrony_error":
            found[name] = xp.sqrt(((shares * stacked(name, 0)) ** 2).sum(-1))
        elif not name.startswith(("order_parameter", "synchrony")):
            found[name] = (shares * stacked(name, float(name == "mass"))).sum(-1)
    if all(SINE in each for each in own):
        found["order_parameter"] = xp.hypot(found["readout"], (weights * stacked(SINE, 0)).sum(-1))
    return found | {k: x for k, x in (measured or {}).items() if all(k in each for each in own)}


def distributions(own: Sequence[layout.Record]) -> layout.Record:
    """Return the `layout.distributions` of all populations, from each one's `own`."""
    window = np.concatenate([each["window"][1] for each in own], axis=1)
    joined = {name: entry for each in own for name, entry in each.items()}
    return joined | {"window": (joined["window"][0], window)}


def snapshots(model: Model, time: float, densities: Sequence[Any]) -> layout.Record:
    """Return the whole density, or that of each population under a name like `density_core`."""
    labels = [f"density_{population}" for population in model.populations] or ["density"]
    parts = zip(names(model), densities, labels, strict=True)
    records = (layout.snapshot(own, time, density, label) for own, density, label in parts)
    return {name: entry for record in records for name, entry in record.items()}
