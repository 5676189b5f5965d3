"""A recording, the model that was fitted to it, and what is left."""

import math

import xarray as xr
from matplotlib.figure import Figure

from meanfield.plotting import style

MOST_WELLS = 48
"""So many of a plate's wells are drawn."""


def fit(figure: Figure, data: xr.Dataset) -> None:
    figure.set_size_inches(9, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    time, dots = data["time"], {"color": style.COLOURS[0], "markersize": 3}
    top.plot(time, data["data"], ".", label="data", **dots)
    top.plot(time, data["fit"], color=style.COLOURS[1], label="fit")
    if style.config(data)["calibrate"]:
        trend = data["baseline"] + (data["fit"] - data["baseline"]).mean()
        top.plot(time, trend, "--", color="0.4", label="trend")
    name = style.literal(data.attrs["signal"][:60])
    top.set_ylabel(f"channel {name}" if name.isdecimal() else name)
    bottom.axhline(0, color="k", linewidth=0.6)
    bottom.plot(time, data["residual"], ".", **dots)
    bottom.set(xlabel=style.time_label(data), ylabel="data − fit")
    style.legend(figure, top)


def wells(figure: Figure, data: xr.Dataset) -> None:
    names = data["well"].values[:MOST_WELLS]
    columns = min(math.ceil(len(names) / 4), 6 if len(names) > 32 else 4)
    rows = math.ceil(len(names) / columns)
    figure.set_size_inches(max(9, 3 * columns), 0.8 + 1.5 * rows)
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        own = data[["data", "fit"]].sel(well=name).dropna("time")
        axes.plot(own["time"], own["data"], ".", markersize=2, label="data")
        axes.plot(own["time"], own["fit"], label="fit")
        axes.set_title(style.literal(f"column {name[:30]}"), fontsize="medium")
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    figure.supxlabel(style.time_label(data))
    figure.supylabel("signal")
    style.legend(figure, panels[0])
