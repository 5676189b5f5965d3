"""Figures of the two checks: density against particles, and error against grid."""

import numpy as np
import scipy
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.plotting import densities, style

NORMS = {"L1": ("L¹", "o"), "Linf": ("L∞", "s")}


def means(figure: Figure, data: xr.Dataset) -> None:
    """The two solvers' means, and their difference within the particles' 95% confidence band."""
    names = style.names(data)
    replicas = style.config(data)["particles"]["replicas"]
    factor = scipy.stats.t.ppf(0.975, replicas - 1) if replicas > 1 else 1.96
    band_name = "95% band" if replicas > 1 else "95% band, if cells\nwere independent"
    figure.set_size_inches(2.2 + 3.2 * len(names), 5)
    grid = figure.subplots(2, len(names), sharex=True, squeeze=False)
    for (top, bottom), name in zip(grid.T, names, strict=True):
        one = data.sel(variable=name)
        time, sampled = one["time"], one["particles_mean"]
        band = factor * one["particles_mean_error"]
        shade = {"color": style.COLOURS[5], "alpha": 0.5, "linewidth": 0, "label": band_name}
        top.fill_between(time, sampled - band, sampled + band, **shade)
        top.plot(time, sampled, color=style.COLOURS[0], label="particles")
        top.plot(time, one["mean"], "--", color=style.COLOURS[1], label="density")
        top.set_ylabel(style.label(f"mean {name}", style.unit(data, name)))
        bottom.fill_between(time, -band, band, **shade)
        bottom.plot(time, one["mean"] - sampled, "--", color=style.COLOURS[1])
        bottom.set(xlabel=style.time_label(data), ylabel=f"density − particles, {name}")
    style.legend(figure, grid[0, 0])


def marginals(figure: Figure, data: xr.Dataset) -> None:
    """The two solvers' marginals at the last time."""
    last = data.isel(time=[-1])
    for axes, name in _row(figure, data):
        centres = data[f"particles_centres_{name}"].values
        axes.fill_between(
            centres,
            data[f"particles_marginal_{name}"],
            step="mid",
            color=style.COLOURS[5],
            linewidth=0,
            label="particles",
        )
        curve = (last[f"{kind}_{name}"].values[0] for kind in ("centres", "marginal"))
        axes.plot(*curve, color=style.COLOURS[1], label="density")
        axes.set(xlabel=style.variable_label(data, name), ylabel=f"density of {name}")
        axes.set_xlim(densities.occupied(last, name))
    figure.suptitle(style.moment(data, data["time"].values[-1]))
    style.legend(figure, figure.axes[0])


def divergence(figure: Figure, data: xr.Dataset) -> None:
    """Each marginal's divergence against network size, over what noise and the grid explain."""
    for axes, name in _row(figure, data):
        one = data.sel(variable=name, count=data["kl_floor"].sel(variable=name).values > 0)
        axes.plot(one["count"], one["kl"], "o-", label="particles from density")
        axes.plot(one["count"], one["kl_floor"], "k--", label="sampling floor")
        if "kl_grid" in one and one["kl_grid"] > 0:
            grid = float(one["kl_grid"])
            axes.axhline(grid, color=style.COLOURS[1], linestyle=":", label="two finest grids")
        axes.set(xlabel="cells in a network", ylabel=f"KL divergence of {name} (nats)")
        if one.sizes["count"]:
            axes.set(xscale="log", yscale="log")
    figure.suptitle(style.moment(data, data["time"].values[-1]))
    style.legend(figure, figure.axes[0])


def mean_errors(figure: Figure, data: xr.Dataset) -> None:
    """The means' relative gap from the particles' against the grid."""
    for axes, name in _row(figure, data):
        one = data.sel(variable=name)
        for colour, (norm, (label, marker)) in zip(style.COLOURS, NORMS.items(), strict=False):
            axes.plot(
                one["grid"], one["error"].sel(norm=norm), color=colour, marker=marker, label=label
            )
            floor = float(one["error_floor"].sel(norm=norm))
            axes.axhline(floor, color=colour, linestyle="--", label=f"{label} sampling error")
        _grid_axes(axes, data, f"relative error of mean {name}")
    style.legend(figure, figure.axes[0])


def convergence(figure: Figure, data: xr.Dataset) -> None:
    """The density's error against the grid, with first- and second-order slopes."""
    axes, cells = figure.subplots(), data["grid"].values
    for norm, (label, marker) in NORMS.items():
        order = data["order"].sel(norm=norm).values[-1]
        text = label if np.isnan(order) else f"{label}, order {order:.2f}"
        axes.plot(cells, data["error"].sel(norm=norm), marker=marker, label=text)
    anchor = 0.7 * float(data["error"].isel(grid=0).min())
    for order, dashes in ((1, ":"), (2, "--")):
        guide = anchor * (cells[0] / cells) ** order
        axes.plot(cells, guide, dashes, color="grey", label=f"slope {order}")
    config = style.config(data)
    reference = "the exact solution" if config["exact"] else f"{config['grids'][-1]} cells"
    axes.set_title(f"Against {reference}, at {style.moment(data, data['time'].values[-1])}")
    _grid_axes(axes, data, "relative error of the density")
    style.legend(figure, axes)


def _row(figure: Figure, data: xr.Dataset) -> list[tuple[Axes, str]]:
    names = style.names(data)
    figure.set_size_inches(2.2 + 3.2 * len(names), 3.4)
    return list(zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True))


def _grid_axes(axes: Axes, data: xr.Dataset, quantity: str) -> None:
    axes.set(xscale="log", xlabel=f"cells along {style.names(data)[0]}", ylabel=quantity)
    if (data["error"] > 0).any():
        axes.set_yscale("log")
    axes.set_xticks(data["grid"].values, data["grid"].values.astype(str))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
