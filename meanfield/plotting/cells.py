"""Single cells: their traces, a raster of all of them, and their places in a tissue."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from meanfield.analysis import fourier_phase, rhythm
from meanfield.plotting import densities, style

MAX_LINES = 24


def traces(figure: Figure, data: xr.Dataset) -> None:
    """A sample of single cells, with the population's mean."""
    shown = data.isel(cell=slice(None, None, -(-data.sizes["cell"] // MAX_LINES)))
    for axes, name in style.column(figure, data):
        lines = axes.plot(
            data["time"], shown["trace"].sel(variable=name), color=style.COLOURS[5], linewidth=0.6
        )
        lines[0].set_label("single cells")
        if not style.is_phase(data, name):
            axes.plot(data["time"], data["mean"].sel(variable=name), "k", label="population mean")
        axes.margins(x=0)
        style.spare_transient(axes, style.settled(shown)["trace"].sel(variable=name).values)
    style.legend(figure, figure.axes[0])


def raster(figure: Figure, data: xr.Dataset) -> None:
    """Every traced cell's readout against time, in an order that brings like cells together."""
    shown, axes = data.isel(time=slice(-densities.MAX_COLUMNS, None)), figure.subplots()
    diverse = [str(name) for name in data if str(name).startswith("diversity_")]
    if "position" in data:
        order, meaning = np.lexsort((data["position"][:, 1], 1 - data["core"])), "core first, by y"
    elif diverse:
        order, meaning = np.argsort(data[diverse[0]].values), f"by {diverse[0].partition('_')[2]}"
    else:
        order, meaning = np.arange(data.sizes["cell"]), "by number"
    levels = shown["trace_readout"].values[:, order].T
    image = axes.pcolormesh(
        shown["time"], np.arange(len(order)), levels, cmap=style.DENSITY_COLOURS
    )
    late = style.settled(shown)["trace_readout"].values
    image.set_clim(late.min(), late.max())
    axes.set(xlabel=style.time_label(data), ylabel=f"cell ({meaning})")
    figure.colorbar(image, label=style.readout_label(data), pad=0.01)


def tissue(figure: Figure, data: xr.Dataset) -> None:
    """The tissue by each cell's last level and, if there is a rhythm, by its phase."""
    time, levels = data["time"].values, data["trace_readout"].values
    discard = style.config(data)["time"]["discard"]
    period = rhythm(time, data["readout"], discard=discard).period
    figure.set_size_inches(6 if period is None else 12, 3.6)
    panels = figure.subplots(1, 1 if period is None else 2, squeeze=False)[0]
    dots = tissue_panel(panels[0], data, levels[-1])
    panels[0].set_title(style.moment(data, time[-1]))
    figure.colorbar(dots, label=style.readout_label(data))
    if period is not None:
        last = time >= time[-1] - 2.5 * period
        lag = fourier_phase(time[last], levels[last], period)
        lag -= fourier_phase(time[last], data["readout"].values[last], period)
        lag = (lag + period / 2) % period - period / 2
        reach = np.nanmax(np.abs(lag), initial=1e-3 * period)
        dots = tissue_panel(panels[1], data, lag)
        dots.set(cmap="PuOr", clim=(-reach, reach))
        panels[1].set_title("last two cycles")
        figure.colorbar(
            dots, label=style.label("phase lag behind the mean", data.attrs["time_unit"])
        )
    if data["core"].any():
        panels[0].scatter([], [], facecolor="none", edgecolor="k", label="core")
        figure.legend(loc="outside lower left")


def tissue_panel(axes: Axes, data: xr.Dataset, values: np.ndarray) -> PathCollection:
    """A dot for each cell. A third axis is drawn obliquely, with nearer cells on top."""
    positions = data["position"].values
    solid = positions.shape[1] == 3
    depth = positions[:, 2] if solid else np.zeros(len(positions))
    x, y = positions[:, 0] - 0.35 * depth, positions[:, 1] - 0.25 * depth
    order = np.argsort(depth)
    dots = axes.scatter(
        x[order],
        y[order],
        c=values[order],
        s=min(90, 28_000 / len(x)),
        cmap=style.DENSITY_COLOURS,
        edgecolors=np.where(data["core"].values[order], "k", "0.8").tolist(),
        linewidths=0.7,
    )
    axes.set(
        aspect="equal",
        xlabel=f"x{' − 0.35 z' * solid} (cell spacings)",
        ylabel=f"y{' − 0.25 z' * solid} (cell spacings)",
    )
    return dots
