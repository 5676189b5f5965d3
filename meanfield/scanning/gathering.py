"""From each run's series to the arrays of a scan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis.summary import measures

DIMS = {"mean": ("variable",), "variance": ("variable",), "trace_readout": ("cell",)}
MEASURED = (*DIMS, "readout", "order_parameter", "synchrony")


def measured(
    header: xr.Dataset,
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    config: Mapping[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """One run's arrays and measures, and what went wrong with it."""
    arrays = {k: (("time", *DIMS.get(k, ())), v) for k, v in series.items() if k in MEASURED}
    kept = {name: arrays[name] for name in ("mean", "variance", "readout")}
    finite = np.isfinite(series["mean"]).all(axis=1)
    if not finite.all():
        return kept, [f"the run diverged before t = {times[finite.argmin()]:g}."]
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
