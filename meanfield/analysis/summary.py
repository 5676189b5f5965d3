"""The measures that go into summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis import views
from meanfield.analysis.entrainment import (
    FEWEST_CYCLES,
    days_to_reentrain,
    entrained,
    spectral_amplification,
)
from meanfield.analysis.periods import cell_periods, rhythm
from meanfield.analysis.synchrony import coherence

HEADLINE = (
    "period",
    "amplitude",
    "synchrony",
    "order_parameter",
    "amplification",
    "size",
    "survival",
    "mean_passage_time",
    "firing_rate",
    "current",
)
"""The measures that the tables and figures of several runs show."""

OF_EVERY_POPULATION = ("period", "amplitude", "firing_rate", "days_to_reentrain")
"""The measures that the summary has for each population, even where they do not apply."""


def measures(data: xr.Dataset, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the measures that apply to a run, such as its period. A missing one is `None`.

    Those of all cells come first. `populations` holds each one's own, if there are several.
    """
    found = rhythm(data["time"], data["readout"], discard=config["time"]["discard"])._asdict()
    late = data.sel(time=slice(config["time"]["discard"], None))
    if late.sizes["time"]:
        numbers = _of_network(data, late) | _of_crossings(data, late)
        if config["light"]:
            numbers |= _of_light(data, config["light"], config["time"]["discard"])
        found |= {name: _plain(value) for name, value in numbers.items()}
    if names := views.populations(data):
        found["populations"] = {
            name: dict.fromkeys(OF_EVERY_POPULATION)
            | measures(views.of_population(data, name), config)
            for name in names
        }
    return found


def _plain(value: Any) -> float | None:
    if value is None or isinstance(value, int):
        return value
    return float(value) if np.isfinite(value) else None


def _of_network(data: xr.Dataset, late: xr.Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "order_parameter" in data:
        found["order_parameter"] = late["order_parameter"].mean()
    else:
        found["coherence"] = coherence(*views.readout_moments(late))
    if "synchrony" in data:
        found["synchrony"] = data["synchrony"][-1]
    traces = late.get("trace_readout", late.get("population_trace_readout"))
    if traces is not None and traces.size:
        periods = cell_periods(late["time"].values, traces.values.reshape(len(traces), -1))
        weights = np.repeat(data.get("share", [1]), data.sizes["cell"]) * np.isfinite(periods)
        rhythmic = weights.sum()
        found["cell_period"] = np.nansum(weights * periods) / rhythmic if rhythmic else np.nan
        found["rhythmic_cells"] = rhythmic / data.sizes["cell"]
    return found


def _of_crossings(data: xr.Dataset, late: xr.Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "absorbed" in data:
        last = data.isel(time=-1)
        absorbed = views.absorbed(last)
        gone = float(absorbed.sum())
        found["survival"] = last["mass"] + last.get("refractory", 0)
        times = (absorbed * last["passage_time"]).sum()
        found["mean_passage_time"] = times / gone if gone else np.nan
    if data.attrs.get("turnover"):
        last = data.isel(time=-1)
        found["size"] = last.get("mass", 1) + last.get("refractory", 0)
    if "firing_rate" in data:
        found["firing_rate"] = late["firing_rate"].mean()
    if "flux" in data and "order_parameter" in data:
        found["current"] = views.pooled(late["flux"], late).mean()
    return found


def _of_light(data: xr.Dataset, light: Mapping[str, Any], discard: float) -> dict[str, Any]:
    """Return how the rhythm follows the light, over a stretch in which that is not shifted."""
    time, period = data["time"].values, light["period"]
    found: dict[str, Any] = {"days_to_reentrain": None} if light["shifts"] else {}
    shifts = sorted(shift for shift in light["shifts"] if shift[0] < time[-1])
    days, stretch = None, slice(discard, None)
    if shifts:
        (first, _), (last, delay) = shifts[0], shifts[-1]
        days = days_to_reentrain(time, data["readout"], shift_time=last, delay=delay, period=period)
        # On the day that it is near enough the phase still creeps, so half of what follows goes.
        stretch = slice(max(discard, (last + (days or 0) * period + time[-1]) / 2), None)
        before = max(discard * (discard < first), first / 2)
        if time[-1] - stretch.start < FEWEST_CYCLES * period <= first - before:
            stretch = slice(before, first)
        found["days_to_reentrain"] = days
    if light["shape"] == "constant":
        return found
    late = data.sel(time=stretch)
    # Light enters the first variable of every built-in model.
    lit = late["readout"] if "order_parameter" in data else views.mean_of_first(late)
    found["amplification"] = spectral_amplification(late["time"], lit, period, light["level"])
    found["entrained"] = entrained(late["time"], late["readout"], period)
    if days is not None and found["entrained"] == 0:
        # It is only slipping past the goal; or else it had not settled when it was judged.
        found["days_to_reentrain" if stretch.stop is None else "entrained"] = None
    return found
