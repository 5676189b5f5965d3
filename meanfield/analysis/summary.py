"""The measures that go into summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis.entrainment import days_to_reentrain, entrained, spectral_amplification
from meanfield.analysis.periods import cell_periods, rhythm
from meanfield.analysis.synchrony import coherence

HEADLINE = (
    "period",
    "amplitude",
    "synchrony",
    "order_parameter",
    "amplification",
    "survival",
    "mean_passage_time",
    "firing_rate",
    "current",
)
"""The measures that the tables and figures of several runs show."""


def measures(data: xr.Dataset, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the measures that apply to a run, such as its period. A missing one is `None`."""
    found = rhythm(data["time"], data["readout"], discard=config["time"]["discard"])
    return found._asdict() | _of_network(data, config)


def _of_network(data: xr.Dataset, config: Mapping[str, Any]) -> dict[str, Any]:
    late = data.sel(time=slice(config["time"]["discard"], None))
    if not late.sizes["time"]:
        return {}
    time, light = late["time"].values, config["light"]
    found: dict[str, Any] = {}
    if "order_parameter" in data:
        found["order_parameter"] = late["order_parameter"].mean()
    else:
        seen = late.sel(variable=data.attrs["readout"])
        found["coherence"] = coherence(seen["mean"], seen["variance"])
    found |= _of_crossings(data, late)
    if "synchrony" in data:
        found["synchrony"] = data["synchrony"][-1]
    if data.sizes.get("cell") and "trace_readout" in data:
        periods = cell_periods(time, late["trace_readout"])
        alive = np.isfinite(periods)
        found["cell_period"] = periods[alive].mean() if alive.any() else np.nan
        found["rhythmic_cells"] = alive.mean()
    if light and light["shape"] != "constant":
        # Light enters the first variable of every built-in model.
        lit = late["readout"] if "order_parameter" in data else late["mean"][:, 0]
        found["amplification"] = spectral_amplification(time, lit, light["period"], light["level"])
        found["entrained"] = entrained(time, late["readout"], light["period"])
    found = {name: float(value) if np.isfinite(value) else None for name, value in found.items()}
    if light and light["shifts"]:
        shift_time, delay = max(light["shifts"])
        found["days_to_reentrain"] = days_to_reentrain(
            data["time"],
            data["readout"],
            shift_time=shift_time,
            delay=delay,
            period=light["period"],
        )
    return found


def _of_crossings(data: xr.Dataset, late: xr.Dataset) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "absorbed" in data:
        last = data.isel(time=-1)
        gone = float(last["absorbed"].sum())
        found["survival"] = last["mass"] + last.get("refractory", 0)
        times = (last["absorbed"] * last["passage_time"]).sum()
        found["mean_passage_time"] = times / gone if gone else np.nan
    if "firing_rate" in data:
        found["firing_rate"] = late["firing_rate"].mean()
    if "flux" in data and "order_parameter" in data:
        found["current"] = late["flux"].sel(variable=data.attrs["readout"]).mean()
    return found
