"""The density or the tissue as a moving picture."""

from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from meanfield.analysis import views
from meanfield.plotting import cells, densities, style

MAX_FRAMES = 200


def subject(data: xr.Dataset) -> str:
    """What the animation of `data` shows."""
    return "tissue" if "position" in data else "density"


def animate(data: xr.Dataset, path: Path) -> None:
    """Write a GIF of the tissue, or else of the joint density, or else of the only marginal.

    Of several populations it shows the first.
    """
    if names := views.populations(data):
        data = views.of_population(data, names[0])
    if subject(data) == "tissue":
        shown = data.isel(time=slice(-MAX_FRAMES, None))  # thinning would alias the rhythm
    else:
        shown = densities.thinned(data, MAX_FRAMES)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure(figsize=(6.4, 4.2))
        axes = figure.subplots()
        writer = PillowWriter(fps=12)
        with writer.saving(figure, path, dpi=90):
            for index in range(shown.sizes["time"]):
                axes.clear()
                scale = _frame(axes, shown, index, data)
                if scale and index == 0:
                    figure.colorbar(scale[0], ax=axes, label=scale[1])
                writer.grab_frame()
                figure.set_layout_engine("none")  # so that the axes stand still


def _frame(
    axes: Axes, shown: xr.Dataset, index: int, data: xr.Dataset
) -> tuple[ScalarMappable, str] | None:
    """Draw one save, and return its colours with their meaning."""
    if subject(data) == "tissue":
        levels = shown["trace_readout"].values
        dots = cells.tissue_panel(axes, shown, levels[index])
        dots.set_clim(levels.min(), levels.max())
        axes.set_title(style.moment(data, shown["time"].values[index]))
        return dots, style.readout_label(data)
    if data.sizes["variable"] == 1:
        _curve(axes, shown, index)
        return None
    image = densities.joint_panel(axes, shown, index, path=data)
    axes.legend(loc="upper left", labelcolor="w")
    return image, "joint density"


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
