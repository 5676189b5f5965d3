"""Colours and labels that all figures share."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DENSITY_COLOURS = "viridis"

SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titley": 1.0,  # or each title's place is searched for, at every drawing
    "figure.constrained_layout.use": True,
    "figure.figsize": (7.5, 3.8),
    "legend.frameon": False,
    "savefig.dpi": 130,
}


def config(data: xr.Dataset) -> dict[str, Any]:
    return json.loads(data.attrs["config"])


def settled(data: xr.Dataset) -> xr.Dataset:
    """The saves after the transient, which may dwarf the rhythm; all of them if there are none."""
    late = data.sel(time=slice(config(data)["time"]["discard"], None))
    return late if late.sizes["time"] > 1 else data


def spare_transient(axes: Axes, late: np.ndarray) -> None:
    """Fit the `axes` to the `late` values, if what came before would dwarf their swing."""
    if 1e-3 * np.abs(late).max() < np.ptp(late) < np.ptp(axes.get_ylim()) / 4:
        axes.set_ylim(late.min() - np.ptp(late) / 4, late.max() + np.ptp(late) / 2)


def names(data: xr.Dataset) -> list[str]:
    return data["variable"].values.tolist()


def unit(data: xr.Dataset, name: str) -> str:
    return str(data["unit"].sel(variable=name).item())


def label(text: str, unit: str, power: str = "") -> str:
    """An axis label with its unit, raised to a `power` such as "²"."""
    if not unit:
        return text
    unit = "dimensionless" if unit == "1" else unit + power
    return f"{text} ({literal(unit)})"


def literal(text: str) -> str:
    """`text`, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def column(figure: Figure, data: xr.Dataset) -> list[tuple[Axes, str]]:
    """Labelled axes against time for each variable, one above another."""
    figure.set_size_inches(9, 0.6 + 1.7 * data.sizes["variable"])
    panels = figure.subplots(data.sizes["variable"], sharex=True, squeeze=False)[:, 0]
    panels[-1].set_xlabel(time_label(data))
    for axes, name in zip(panels, names(data), strict=True):
        axes.set_ylabel(variable_label(data, name))
    return list(zip(panels, names(data), strict=True))


def legend(figure: Figure, axes: Axes) -> None:
    """The legend of `axes`, beside the figure, where it hides no data."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def time_label(data: xr.Dataset) -> str:
    return label("time", data.attrs["time_unit"])


def rate_label(data: xr.Dataset, text: str) -> str:
    return f"{text} (per {literal(data.attrs['time_unit']) or 'unit time'})"


def variable_label(data: xr.Dataset, name: str) -> str:
    return label(name, unit(data, name))


def is_phase(data: xr.Dataset, name: str) -> bool:
    """Whether `name` is a readout on a circle, where a plain mean means nothing."""
    return "order_parameter" in data and name == data.attrs["readout"]


def readout(data: xr.Dataset) -> str:
    if "population" in data.dims:
        return "readout"
    name = data.attrs["readout"]
    return f"cos {name}" if is_phase(data, name) else name


def readout_label(data: xr.Dataset) -> str:
    name = data.attrs["readout"]
    return readout(data) if is_phase(data, name) else label(readout(data), unit(data, name))


def moment(data: xr.Dataset, time: float) -> str:
    return literal(f"t = {time:.4g} {data.attrs['time_unit']}".rstrip())
