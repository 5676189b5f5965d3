"""Moments against time."""

import numpy as np
import xarray as xr
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.analysis import rhythm, views
from meanfield.plotting import style


def means(figure: Figure, data: xr.Dataset) -> None:
    """On one pair of axes, unless some variable's rhythm would be lost there."""
    late = style.settled(data)
    swings = np.ptp(late["mean"].values, axis=0)
    lost = (
        rhythm(late["time"], late["readout"]).period
        and swings.min() < np.ptp(data["mean"].values) / 30
    )
    if not lost and not style.is_phase(data, data.attrs["readout"]):
        _lines(figure, data, "mean", "population mean", "")
        return
    for axes, name in style.column(figure, data):
        axes.margins(x=0)
        if style.is_phase(data, name):
            axes.plot(data["time"], data["readout"], label=f"mean {style.readout(data)}")
            axes.plot(data["time"], data["order_parameter"], label="order parameter")
            axes.set_ylabel("dimensionless")
            style.legend(figure, axes)
        else:
            axes.plot(data["time"], data["mean"].sel(variable=name))
            axes.set_ylabel(f"mean {axes.get_ylabel()}")
            style.spare_transient(axes, late["mean"].sel(variable=name).values)


def size(figure: Figure, data: xr.Dataset) -> None:
    """The size of the whole population, and of each of its parts."""
    axes, whole = figure.subplots(), data["mass"] + data.get("refractory", 0)
    for name in views.populations(data)[: len(style.COLOURS) - 1]:
        axes.plot(data["time"], data["population_mass"].sel(population=name), label=name)
    axes.plot(data["time"], whole, color="black", label="all cells")
    if "particles_mass" in data:
        axes.plot(data["time"], data["particles_mass"], ".", color="grey", label="particles")
    axes.set(xlabel=style.time_label(data), ylabel="size (cells at the start = 1)")
    axes.margins(x=0)
    if whole.max() > 100 * whole.min() > 0:
        axes.set_yscale("log")
    style.legend(figure, axes)


def variances(figure: Figure, data: xr.Dataset) -> None:
    axes = _lines(figure, data, "variance", "variance across cells", "²")
    if (data["variance"] > 0).all():
        axes.set_yscale("log")


def _lines(figure: Figure, data: xr.Dataset, array: str, quantity: str, power: str) -> Axes:
    axes = figure.subplots()
    units = {name: style.unit(data, name) for name in style.names(data)}
    shared = len(set(units.values())) == 1
    axes.set_prop_cycle(rcsetup.cycler(linestyle=["-", "--"]) * rcsetup.cycler(color=style.COLOURS))
    for name, unit in units.items():
        label = name if shared else style.label(name, unit, power)
        axes.plot(data["time"], data[array].sel(variable=name), label=label)
    axes.set_xlabel(style.time_label(data))
    axes.set_ylabel(style.label(quantity, unit, power) if shared else quantity)
    axes.margins(x=0)
    style.legend(figure, axes)
    return axes
