"""From each run's series to the arrays of a scan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis.summary import measures
from meanfield.storage import layout

BY_END = ("flux", "absorbed", "passage_time")
KEPT = ("mean", "variance", "readout", "mass", "refractory", *BY_END, "fields")
KEPT += ("population_readout", "population_mass")  # type: ignore[assignment]
MEASURED = ("trace_readout", "order_parameter", "synchrony", "firing_rate", "refractory")


def finite(series: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return whether a run is finite at each save.

    Particles that have all been absorbed have no mean, but have not diverged.
    """
    values = series.get("extremes", series["mean"])
    return np.asarray(np.isfinite(values).reshape(len(values), -1).all(axis=1))


def measured(
    header: xr.Dataset,
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    config: Mapping[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """Return one run's arrays and measures, and what went wrong with it."""
    used = [name for name in series if name in KEPT or name.removeprefix("population_") in MEASURED]
    arrays = layout.series(**{name: series[name] for name in used})
    kept = {name: arrays[name] for name in KEPT if name in arrays}
    if not (sound := finite(series)).all():
        return kept, [f"the run diverged before t = {times[sound.argmin()]:g}."]
    found = measures(header.assign(arrays).assign_coords(time=times), config)
    own = found.pop("populations", {}).values()
    for name in (name for name in found if own):
        kept[f"population_{name}"] = ("population",), np.array([x.get(name) for x in own], float)
    return kept | {name: ((), np.array(value, float)) for name, value in found.items()}, []


def gathered(runs: Sequence[Mapping[str, Any]], coordinates: Mapping[str, list]) -> xr.Dataset:
    shape, arrays = [len(values) for values in coordinates.values()], {}
    for name in dict.fromkeys(["period", "amplitude", *(name for run in runs for name in run)]):
        dims, like = next((run[name] for run in runs if name in run), ((), np.nan))
        blank = np.full_like(like, np.nan)
        stacked = np.array([run[name][1] if name in run else blank for run in runs])
        arrays[name] = ((*coordinates, *dims), stacked.reshape(*shape, *stacked.shape[1:]))
    return xr.Dataset(arrays, coordinates)


def entrainment_ranges(entrained: xr.DataArray) -> list:
    """Return the shortest and the longest period that entrains, for each of any second values."""
    periods = entrained["value"].where(entrained == 1)
    return np.stack([periods.min("value"), periods.max("value")], axis=-1).tolist()
