"""Several populations side by side."""

import xarray as xr
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.analysis import views
from meanfield.plotting import style

MAX_LINES = 2 * (len(style.COLOURS) - 1)
"""So many populations can be told apart by colour and dashes. Black is for all cells."""


def readouts(figure: Figure, data: xr.Dataset) -> None:
    """Each population's readout, and that of all cells."""
    axes = _lines(figure, data, "readout")
    units = {style.unit(data, name) for name in data["readout_variable"].values}
    axes.set_ylabel(style.label("mean readout", units.pop() if len(units) == 1 else ""))


def firing(figure: Figure, data: xr.Dataset) -> None:
    """Each population's firing rate, and that of all cells."""
    axes = _lines(figure, data, "firing_rate")
    axes.set_ylabel(style.rate_label(data, "firing rate"))
    axes.set_ylim(bottom=0)


def _lines(figure: Figure, data: xr.Dataset, name: str) -> Axes:
    axes, time = figure.subplots(), data["time"]
    colours = rcsetup.cycler(color=style.COLOURS[:-1])
    axes.set_prop_cycle(rcsetup.cycler(linestyle=["-", "--"]) * colours)
    for population in views.populations(data)[:MAX_LINES]:
        if (own := data[f"population_{name}"].sel(population=population)).notnull().any():
            axes.plot(time, own, label=population)
    axes.plot(time, data[name], ":", color="black", label="all cells")
    axes.set_xlabel(style.time_label(data))
    axes.margins(x=0)
    style.legend(figure, axes)
    return axes
