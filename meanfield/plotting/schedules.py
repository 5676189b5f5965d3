"""The best schedule, over the population's response to it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from meanfield.plotting import style


def control(figure: Figure, data: xr.Dataset) -> None:
    names, time = style.config(data)["free"], data["time"]
    figure.set_size_inches(9, 3.2 + 1.4 * len(names))
    *panels, response = figure.subplots(
        len(names) + 1, sharex=True, height_ratios=[1] * len(names) + [2]
    )
    edges = np.append(data["piece_start"], data["piece_end"][-1])
    for axes, name in zip(panels, names, strict=True):
        axes.stairs(data[f"control_{name}"], edges, baseline=None, color=style.COLOURS[1], lw=1.5)
        axes.set_ylabel(style.literal(name))
    several = "population" in data.dims
    response.plot(time, data["readout"], label="all cells" if several else "under the schedule")
    for name, colour in zip(
        data["population"].values if several else (), style.COLOURS[2:-1], strict=False
    ):
        own = data["population_readout"].sel(population=name)
        response.plot(time, own, color=colour, lw=1, label=style.literal(name))
    if "target" in data:
        response.plot(time, data["target"], "k--", lw=1, label="target")
    response.set(xlabel=style.time_label(data), ylabel=f"mean {style.readout_label(data)}")
    style.legend(figure, response)
