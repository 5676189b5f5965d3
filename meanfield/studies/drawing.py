"""Panels that several papers have."""

import numpy as np
from matplotlib.axes import Axes

from meanfield.plotting import style
from meanfield.runs.result import Result


def cells(
    axes: Axes, result: Result, start: float, stop: float, title: str, count: int = 10
) -> None:
    """The readout of a few cells, and of the whole population."""
    data = result.data.sel(time=slice(start, stop))
    picks = np.linspace(0, data.sizes["cell"] - 1, min(count, data.sizes["cell"])).astype(int)
    traces = data["trace_readout"][:, picks]
    axes.plot(data["time"], traces, color=style.COLOURS[5], linewidth=0.7)[0].set_label("cells")
    axes.plot(data["time"], data["readout"], "k", linewidth=1.4, label="mean")
    axes.set(title=title, xlabel=style.time_label(data), ylabel=style.readout_label(data))


def legend(axes: Axes) -> None:
    """The legend of `axes`, beside its figure."""
    style.legend(axes.figure, axes)  # type: ignore[arg-type]
