"""Marginal and joint densities, in physical coordinates wherever the window has moved."""

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from meanfield.plotting import style
from meanfield.storage import layout

MAX_COLUMNS = 600
"""More saves than this would be narrower than a pixel or two."""


def marginals(figure: Figure, data: xr.Dataset) -> None:
    """Each variable's density against time, with its mean."""
    for axes, name in style.column(figure, data):
        marginal_panel(axes, data, name)
    if figure.axes[0].lines:
        figure.axes[0].legend(loc="upper right", labelcolor="w")


def marginal_panel(axes: Axes, data: xr.Dataset, name: str) -> None:
    shown = thinned(data, MAX_COLUMNS)
    centres, density = shown[f"centres_{name}"].values, shown[f"marginal_{name}"].values
    time = np.broadcast_to(shown["time"].values[:, None], centres.shape)
    image = axes.pcolormesh(time, centres, density, shading="gouraud", **_colours(density))
    if not style.is_phase(data, name):
        axes.plot(data["time"], data["mean"].sel(variable=name), "w", linewidth=1, label="mean")
    axes.set(facecolor=_vacuum(), ylim=occupied(shown, name))
    axes.figure.colorbar(image, ax=axes, label=f"density of {name}", pad=0.01, aspect=10)


def joint(figure: Figure, data: xr.Dataset) -> None:
    """The joint density of the first and last variables, through the run's last quarter."""
    count = data.sizes["time"]
    shown = thinned(data.isel(time=slice(max(0, min(count - 6, 3 * count // 4)), None)), 6)
    panels = shown.sizes["time"]
    columns = panels if panels <= 3 else (panels + 1) // 2
    rows = -(-panels // columns)
    figure.set_size_inches(1.4 + 2.7 * columns, 0.7 + 2.4 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for index, axes in enumerate(grid.flat):
        if index < panels:
            image = joint_panel(axes, shown, index, path=data)
            axes.label_outer()
        else:
            axes.set_visible(False)
    figure.colorbar(image, ax=grid, label="joint density", pad=0.02, aspect=15 * rows)
    grid[0, 0].legend(loc="upper left", labelcolor="w", fontsize="small")


def joint_panel(axes: Axes, data: xr.Dataset, index: int, *, path: xr.Dataset) -> QuadMesh:
    """One save's joint density, on axes and a colour scale that suit all the saves in `data`."""
    first, *_, last = names = style.names(data)
    density = data[layout.joint_name(names, 0, len(names) - 1)].values
    ends = data["window"].sel(variable=[first, last]).values[index]
    across, up = map(np.linspace, ends[:, 0], ends[:, 1], np.add(density.shape[1:], 1))
    image = axes.pcolormesh(across, up, density[index].T, **_colours(density))
    time = data["time"].values[index]
    trail = path["mean"].sel(time=slice(None, time), variable=[first, last]).values
    axes.plot(*trail.T, "w", linewidth=0.6, alpha=0.8, label="path of the mean")
    axes.plot(*trail[-1], "o", color=style.COLOURS[1], markersize=4)
    axes.set(
        facecolor=_vacuum(),
        title=style.moment(data, time),
        xlabel=style.variable_label(data, first),
        ylabel=style.variable_label(data, last),
        xlim=occupied(data, first),
        ylim=occupied(data, last),
    )
    return image


def thinned(data: xr.Dataset, most: int) -> xr.Dataset:
    """At most `most` saves, evenly picked, with the first and the last."""
    count = data.sizes["time"]
    return data.isel(time=np.linspace(0, count - 1, min(count, most)).round().astype(int))


def occupied(data: xr.Dataset, name: str) -> tuple[float, float]:
    """The range of a variable over which its density is ever high enough to see."""
    centres, density = data[f"centres_{name}"].values, data[f"marginal_{name}"].values
    seen = density >= 0.02 * _colour_limit(density)
    half = np.broadcast_to((centres[:, 1:2] - centres[:, :1]) / 2, centres.shape)
    return float((centres - half)[seen].min()), float((centres + half)[seen].max())


def _colours(density: np.ndarray) -> dict:
    return {"cmap": style.DENSITY_COLOURS, "vmin": 0, "vmax": _colour_limit(density)}


def _colour_limit(density: np.ndarray) -> float:
    """The highest density, unless a brief spike such as a narrow start would hide all else."""
    peaks = density.reshape(len(density), -1).max(axis=1)
    return float(min(peaks.max(), 3 * np.median(peaks)))


def _vacuum() -> tuple[float, ...]:
    return matplotlib.colormaps[style.DENSITY_COLOURS](0.0)
