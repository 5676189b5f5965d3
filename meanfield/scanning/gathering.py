"""From each run's series to the arrays of a scan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis.summary import measures

BY_END = ("flux", "absorbed", "passage_time")
DIMS = {"mean": ("variable",), "variance": ("variable",), "trace_readout": ("cell",)}
DIMS |= dict.fromkeys(BY_END, ("variable", "end"))  # type: ignore[arg-type]
KEPT = ("mean", "variance", "readout", "mass", "refractory", *BY_END)
MEASURED = (*KEPT, "trace_readout", "order_parameter", "synchrony", "firing_rate")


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
    arrays = {k: (("time", *DIMS.get(k, ())), v) for k, v in series.items() if k in MEASURED}
    kept = {name: arrays[name] for name in KEPT if name in arrays}
    if not (sound := finite(series)).all():
        return kept, [f"the run diverged before t = {times[sound.argmin()]:g}."]
    found = measures(header.assign(arrays).assign_coords(time=times), config)
    return kept | {
        name: ((), np.nan if value is None else value) for name, value in found.items()
    }, []


def gathered(runs: Sequence[Mapping[str, Any]], coordinates: Mapping[str, list]) -> xr.Dataset:
    shape, arrays = [len(values) for values in coordinates.values()], {}
    for name in dict.fromkeys(["period", "amplitude", *(name for run in runs for name in run)]):
        entries = [run.get(name, ((), np.nan)) for run in runs]
        stacked = np.array([values for _, values in entries])
        arrays[name] = ((*coordinates, *entries[0][0]), stacked.reshape(*shape, *stacked.shape[1:]))
    return xr.Dataset(arrays, coordinates)


def entrainment_ranges(entrained: xr.DataArray) -> list:
    """Return the shortest and the longest period that entrains, for each of any second values."""
    periods = entrained["value"].where(entrained == 1)
    return np.stack([periods.min("value"), periods.max("value")], axis=-1).tolist()
