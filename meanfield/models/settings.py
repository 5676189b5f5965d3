"""Refusing resets, fluxes, delays and correlations that mean nothing, as a model is made."""

from typing import Any

import jax
import numpy as np

from meanfield.core.refusals import require_choice, require_kind
from meanfield.errors import InputError
from meanfield.models import features
from meanfield.models.base import Model
from meanfield.models.boundaries import Reset
from meanfield.models.extra_fields import SIDES, Delay, ExtraField, Flux


def check_settings(model: Model) -> None:
    """Values that are being traced are left to the run, which they would make diverge."""
    for gate in features.exits(model.variables):
        if isinstance(gate.boundary, Reset):
            _check_reset(model, gate, gate.boundary)
    for extra in model.extra_fields:
        require_kind("extra_fields", extra, ExtraField, 'mf.models.Delay(0, "lag")')
        if isinstance(extra, Flux):
            _check_flux(model, extra)
        elif isinstance(extra, Delay) and not (_values(model, extra.lag) >= 0).all():
            named = f" {extra.lag}" if isinstance(extra.lag, str) else ""
            raise InputError(f"The lag{named} of a delay must be 0 or more.")
    for time in model.event_times:
        if not (_values(model, time) > 0).all():
            raise InputError(f"model.events: the time {time} must be after the start.")
    if model.noise_correlations:
        _check_correlations(model)


def _values(model: Model, formula: Any) -> np.ndarray:
    """Those that the formula has among the cells. There are none while it is traced."""
    with jax.ensure_compile_time_eval():
        found = model.value_of(formula)
    return np.empty(0) if isinstance(found, jax.core.Tracer) else np.ravel(found).astype(float)


def _check_reset(model: Model, gate: features.ExitFace, reset: Reset) -> None:
    variable = model.variables[gate.axis]
    key, to = f"model.variables.{variable.name}.{SIDES[gate.side]}", _values(model, reset.to)
    walls = [each.end.position for each in features.exits([variable])]
    if not ((to >= variable.lower) & (to <= variable.upper)).all() or np.isin(to, walls).any():
        raise InputError(
            f"{key}.reset={reset.to} must lie between {variable.lower:g} and {variable.upper:g}, "
            "and not on a wall that lets cells out."
        )
    if not (_values(model, reset.refractory) >= 0).all():
        raise InputError(f"{key}.refractory={reset.refractory} must be 0 or more.")
    for name, size in dict(reset.jump).items():
        require_choice(f"{key}.jump", name, [n for n in model.names if n != variable.name])
        if not np.isfinite(_values(model, size)).all():
            raise InputError(f"{key}.jump.{name}={size} must be finite.")
        if features.exits([model.variables[model.names.index(name)]]):
            raise InputError(f"{key}.jump cannot move {name}, which has an exit of its own.")


def _check_flux(model: Model, flux: Flux) -> None:
    require_choice("model.fluxes", flux.variable, model.names)
    require_choice("model.fluxes", flux.end or SIDES[0], SIDES)
    if not features.counted(model, flux):
        end = f"the {flux.end} end" if flux.end else "an end"
        raise InputError(
            f"model.fluxes: no cell crosses {end} of {flux.variable}; give it "
            f"{flux.end or 'upper'}: absorbing or a reset, or name a periodic variable alone."
        )


def _check_correlations(model: Model) -> None:
    pairs, values = [], []
    for entry in model.noise_correlations:
        if not isinstance(entry, tuple | list) or len(entry) != 3:
            raise InputError("model.correlations must list entries such as [[x, y, 0.5]].")
        for name in entry[:2]:
            require_choice("model.correlations", name, model.names)
        pair = sorted(map(model.names.index, entry[:2]))
        if pair[0] == pair[1] or pair in pairs:
            raise InputError(f"model.correlations names {entry[0]} with {entry[1]} once too often.")
        pairs.append(pair)
        values.append(_values(model, entry[2]))
    if not all(each.size for each in values):
        return
    columns = np.broadcast_arrays(*values)
    matrices = np.tile(np.eye(len(model.names)), (columns[0].size, 1, 1))
    for (i, j), column in zip(pairs, columns, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = column
    if not np.isfinite(matrices).all() or np.linalg.eigvalsh(matrices).min() < -1e-6:
        raise InputError(
            "model.correlations fit no noise: each must lie between -1 and 1, and together they "
            "must make a positive semidefinite matrix."
        )
