"""The density as a moving picture."""

from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.plotting import densities, style

MAX_FRAMES = 200


def animate(data: xr.Dataset, path: Path) -> None:
    """Write a GIF of the joint density, or of the only marginal if there is one variable."""
    shown = densities.thinned(data, MAX_FRAMES)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure(figsize=(5.6, 4.2))
        axes = figure.subplots()
        writer = PillowWriter(fps=12)
        with writer.saving(figure, path, dpi=90):
            for index in range(shown.sizes["time"]):
                axes.clear()
                if data.sizes["variable"] == 1:
                    _curve(axes, shown, index)
                else:
                    image = densities.joint_panel(axes, shown, index, path=data)
                    if index == 0:
                        figure.colorbar(image, ax=axes, label="joint density")
                    axes.legend(loc="upper left", labelcolor="w")
                writer.grab_frame()
                figure.set_layout_engine("none")  # so that the axes stand still


def _curve(axes: Axes, data: xr.Dataset, index: int) -> None:
    (name,) = style.names(data)
    centres, density = data[f"centres_{name}"].values, data[f"marginal_{name}"].values
    axes.plot(centres[index], density[index])
    axes.set(
        title=style.moment(data, data["time"].values[index]),
        xlabel=style.variable_label(data, name),
        ylabel="density",
        xlim=densities.occupied(data, name),
        ylim=(0, 1.05 * density.max()),
    )
