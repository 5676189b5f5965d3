"""Diagrams as the arrays of a result. docs/bifurcations.md describes them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.backend import runtime
from meanfield.bifurcation.diagram import Diagram
from meanfield.bifurcation.rhythms import Cycle
from meanfield.stationary.densities import DensitySystem
from meanfield.storage import layout
from meanfield.terms import terms_of


def listed(diagram: Diagram) -> list[dict[str, Any]]:
    return [
        {"kind": c.kind, "value": float(c.value), "period": c.period, "error": float(c.error)}
        for c in diagram.crossings
    ]


def of_diagram(diagram: Diagram, cycles: Mapping[int, Cycle], variables: int) -> xr.Dataset:
    """Return the arrays of a diagram's states, with the `cycles` that were traced round some of
    them.
    """
    states, by_variable = diagram.states, ("point", "variable")
    count = min(len(state.spectrum.values) for state in states)
    spectra = np.array([state.spectrum.values[:count] for state in states])
    peaks, troughs = np.full((2, len(states), variables), np.nan)
    periods, settled = np.full(len(states), np.nan), np.zeros(len(states), np.int8)
    for index, cycle in cycles.items():
        peaks[index], troughs[index], periods[index], settled[index] = cycle
    return xr.Dataset(
        {
            **_term_series(diagram),
            "value": ("point", [state.point.value for state in states]),
            "branch": ("point", [i for i, branch in enumerate(diagram.branches) for _ in branch]),
            "stable": ("point", np.array([state.spectrum.stable for state in states], np.int8)),
            "mean": (by_variable, [state.moments[0] for state in states]),
            "variance": (by_variable, [state.moments[1] ** 2 for state in states]),
            "growth_rate": (("point", "eigenvalue"), spectra.real),
            "frequency": (("point", "eigenvalue"), spectra.imag),
            "peak": (by_variable, peaks),
            "trough": (by_variable, troughs),
            "period": ("point", periods),
            "settled": ("point", settled),
            "bifurcation_mean": (
                ("bifurcation", "variable"),
                np.reshape([c.state.moments[0] for c in diagram.crossings], (-1, variables)),
            ),
        }
    )


def _term_series(diagram: Diagram) -> dict[str, Any]:
    """Return what the model's terms save of each state, and the firing rate at each bifurcation."""
    if not isinstance(system := diagram.system, DensitySystem) or not terms_of(system.model):
        return {}
    with runtime.working_precision("float64"):
        at_states = [diagram.continuation.series(state.point) for state in diagram.states]
        at_crossings = [diagram.continuation.series(c.state.point) for c in diagram.crossings]
    arrays: dict[str, Any] = {
        name: (
            ("point", *layout.across(name))[: 1 + first.ndim],
            [each[name] for each in at_states],
        )
        for name, first in at_states[0].items()
    }
    if "firing_rate" in arrays:
        rates = np.array([each["firing_rate"] for each in at_crossings], float)
        arrays["bifurcation_firing_rate"] = "bifurcation", rates
    return arrays


def of_curve(diagrams: Sequence[Diagram], values: Sequence[float]) -> xr.Dataset:
    """Return the arrays of a threshold curve, from a diagram at each of the second parameter's
    `values`.
    """
    most = max(1, *(len(diagram.crossings) for diagram in diagrams))
    table = np.full((len(diagrams), most, 3), np.nan)
    for row, diagram in zip(table, diagrams, strict=True):
        for entry, crossing in zip(row, diagram.crossings, strict=False):
            entry[:] = crossing.value, crossing.error, crossing.period or np.nan
    names = ("threshold", "threshold_error", "threshold_period")
    dims = ("second_value", "bifurcation_number")
    arrays = {name: (dims, table[..., index]) for index, name in enumerate(names)}
    return xr.Dataset(arrays, {"second_value": np.array(values, float)})
