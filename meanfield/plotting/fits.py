"""A recording, the model that was fitted to it, and what is left."""

import xarray as xr
from matplotlib.figure import Figure

from meanfield.plotting import style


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
