"""A stationary density and its spectrum."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from meanfield.plotting import densities, style


def steady(figure: Figure, data: xr.Dataset) -> None:
    """Each marginal, on a plain scale and on one that shows its tails, and the eigenvalues."""
    names = style.names(data)
    figure.set_size_inches(10, max(3.6, 0.6 + 2.1 * len(names)))
    layout = [[f"plain {name}", f"log {name}", "spectrum"] for name in names]
    panels = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    for name in names:
        centres, density = data[f"centres_{name}"].values[0], data[f"marginal_{name}"].values[0]
        labels = {"xlabel": style.variable_label(data, name), "ylabel": f"density of {name}"}
        bulk = slice(*np.flatnonzero(density > 1e-4 * np.quantile(density, 0.95))[[0, -1]] + [0, 1])
        panels[f"plain {name}"].plot(centres[bulk], density[bulk])
        panels[f"plain {name}"].set(**labels, ylim=(0, None))
        shown = np.where(density > 1e-12 * density.max(), density, np.nan)
        panels[f"log {name}"].semilogy(centres, shown)
        panels[f"log {name}"].set(**labels)

    axes, unit = panels["spectrum"], data.attrs["time_unit"]
    axes.axvline(0, color="0.6", linewidth=0.8)
    for sign in (1, -1):
        axes.plot(data["growth_rate"], sign * data["frequency"], "o", color=style.COLOURS[1])
    slowest = complex(data["growth_rate"][0], data["frequency"][0])
    turning = f" ± {slowest.imag:.3g}i" if slowest.imag else ""
    axes.set_title(f"slowest: {slowest.real:.3g}{turning}", fontsize="medium")
    axes.set(
        xlabel=style.label("growth rate, Re λ", unit, "⁻¹"),
        ylabel=style.label("frequency, Im λ", unit, "⁻¹"),
    )


def joint(figure: Figure, data: xr.Dataset) -> None:
    """The joint density of the first and the last variable."""
    figure.set_size_inches(5.2, 4)
    axes = figure.subplots()
    figure.colorbar(densities.joint_panel(axes, data, 0, path=data), label="joint density")
    axes.set_title("the stationary density, and its mean")
