"""One population of a result, in the form that the result of a single population has."""

import re

import numpy as np
import xarray as xr

OWN = re.compile(r"(particles_)?population_(.*)")
"""An array with a value for each population. The rest of its name is that of the pooled one."""

OWNED = re.compile(r"(?:diversity|particles_centres|particles_marginal)_(.*?)\.")
"""An array that has its population's name in its own, and in none of its dimensions."""


def populations(data: xr.Dataset) -> list[str]:
    """Return the names of a result's populations. A plain model has none."""
    return data["population"].values.tolist() if "population" in data.dims else []


def of_population(data: xr.Dataset, name: str) -> xr.Dataset:
    """Return the arrays of one population, with its own series in place of the pooled ones.

    Masses and rates are then shares of that population, not of all cells.
    """
    variables = data["variable"].values.tolist()
    others = [each for each in variables if not each.startswith(f"{name}.")]
    foreign = [key for key in data if (match := OWNED.match(str(key))) and match[1] != name]
    view = data.drop_vars(foreign).drop_dims([f"cell_{x}" for x in others], errors="ignore")
    view = view.drop_sel(variable=others).sel(population=name)
    for key in list(map(str, view)):
        if match := OWN.fullmatch(key):
            own, pooled = view[key], (match[1] or "") + match[2]
            view = view.drop_vars([key, pooled], errors="ignore")
            if match[2] == "mass":
                resting = data.get(key.removesuffix("mass") + "refractory", 0 * data[key])
                own = own / view["share"] - resting.sel(population=name).fillna(0)
            if (pooled in data or match[2] != "mass") and not np.isnan(own).all():
                view[pooled] = own
    if f"density_{name}" in view:
        view = view.rename({f"density_{name}": "density"})
    view = view.assign_attrs(readout=view["readout_variable"].item(), population=name)
    return view.drop_vars(["population", "share", "readout_variable"])


def share_by_variable(data: xr.Dataset) -> xr.DataArray:
    """Return the share of all cells that had each variable at the start."""
    names = data["variable"].values
    if not populations(data):
        return xr.DataArray(np.ones(len(names)), {"variable": names})
    owners = [name.partition(".")[0] for name in names]
    return xr.DataArray(data["share"].sel(population=owners).values, {"variable": names})


def absorbed(data: xr.Dataset) -> xr.DataArray:
    """Return the share of all cells that each wall has absorbed."""
    return data["absorbed"] * share_by_variable(data)


def pooled(array: xr.DataArray, data: xr.Dataset) -> xr.DataArray:
    """Return an `array` at the readout variable, averaged over the populations by their mass."""
    if not populations(data):
        return array.sel(variable=data.attrs["readout"])
    return _over_cells(array.sel(variable=data["readout_variable"]), data)


def readout_moments(data: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean and the variance of the readout variable over all cells."""
    mean = pooled(data["mean"], data)
    return mean, pooled(data["variance"] + (data["mean"] - mean) ** 2, data)


def mean_of_first(data: xr.Dataset) -> xr.DataArray:
    """Return the mean over all cells of each one's first variable."""
    if not populations(data):
        return data["mean"].isel(variable=0)
    owners = [name.partition(".")[0] for name in data["variable"].values]
    firsts = xr.DataArray([owners.index(name) for name in populations(data)], dims="population")
    return _over_cells(data["mean"].isel(variable=firsts), data)


def _over_cells(by_population: xr.DataArray, data: xr.Dataset) -> xr.DataArray:
    held = data.get("population_mass", data["share"])
    return (by_population * held / held.sum("population")).sum("population", min_count=1)
