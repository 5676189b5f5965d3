"""What crosses the ends of the range: first passages, and firing."""

from collections.abc import Iterator

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.analysis import views
from meanfield.models.fields import SIDES
from meanfield.plotting import style

GONE = 1e-3
"""The time axis of first passages ends soon after no more than this share survives."""


def first_passage(figure: Figure, data: xr.Dataset) -> None:
    """The survival, and the density of the times of passage through each wall."""
    survival = data["mass"] + data.get("refractory", 0)
    data = data.assign(survival=survival).head(time=max(int((survival > GONE).sum()) + 1, 2))
    shares, by_wall = views.share_by_variable(data), ("absorbed", "flux", "particles_flux")
    data = data.assign({name: data[name] * shares for name in by_wall if name in data})
    figure.set_size_inches(7.5, 5)
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(data["time"], data["survival"], color="black", label="survival")
    for colour, (label, wall) in zip(style.COLOURS * 2, _walls(data), strict=False):
        upper.plot(data["time"], wall["absorbed"], color=colour, label=f"absorbed at {label}")
        _rate(lower, wall, "flux", colour)
    if "particles_mass" in data:
        upper.plot(data["time"], data["particles_mass"], ".", color="grey", label="particles")
    upper.set_ylabel("share of all cells")
    _label(lower, data, "density of passage times")
    style.legend(figure, upper)


def firing(figure: Figure, data: xr.Dataset) -> None:
    axes = figure.subplots()
    _rate(axes, data, "firing_rate", style.COLOURS[0])
    _label(axes, data, "firing rate")
    if "particles_firing_rate" in data:
        style.legend(figure, axes)


def _walls(data: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Those that have absorbed something."""
    for name in style.names(data):
        for side, word in enumerate(SIDES):
            wall = data.sel(variable=name).isel(end=side)
            if wall["absorbed"][-1] > 0:
                yield f"{word} {name}", wall


def _rate(axes: Axes, data: xr.Dataset, name: str, colour: str) -> None:
    """A density's is instantaneous. That of particles is the mean since the save before."""
    counted = data.attrs["command"] == "simulate"
    if not counted:
        axes.plot(data["time"], data[name], color=colour, label="density")
    if counted or f"particles_{name}" in data:
        values, shade = (data[name], colour) if counted else (data[f"particles_{name}"], "grey")
        axes.stairs(values[1:], data["time"], baseline=None, color=shade, label="particles")


def _label(axes: Axes, data: xr.Dataset, text: str) -> None:
    axes.set_xlabel(style.time_label(data))
    axes.set_ylabel(style.rate_label(data, text))
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
