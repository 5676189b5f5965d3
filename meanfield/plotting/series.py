"""Moments against time."""

import xarray as xr
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.plotting import style


def means(figure: Figure, data: xr.Dataset) -> None:
    _lines(figure, data, "mean", "population mean", "")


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
