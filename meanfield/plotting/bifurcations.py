"""Bifurcation diagrams, their eigenvalues, and thresholds against a second parameter."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.plotting import style

KINDS = {"hopf": ("Hopf", "o"), "real": ("bifurcation", "D")}


def diagram(figure: Figure, data: xr.Dataset) -> None:
    """The readout's stationary mean with the rhythm round it, the eigenvalues, and the period."""
    continued = "cycle" in data.dims
    rhythmic = continued or bool(data["settled"].any())
    figure.set_size_inches(8, 4.8 + 1.7 * rhythmic)
    heights = [2, 1, 1][: 2 + rhythmic]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    if continued:
        _continued(panels[0], panels[2], data)
        data = data.assign(settled=0 * data["settled"], period=np.nan * data["period"])
    branches(panels[0], data, data.attrs["readout"])
    _widen(
        panels[0], 0.1 * data["variance"].sel(variable=data.attrs["readout"]).max().item() ** 0.5
    )
    for _, branch in data[["value", "growth_rate", "branch"]].groupby("branch"):
        panels[1].plot(branch["value"], branch["growth_rate"], color="0.7", linewidth=0.8)
        panels[1].plot(branch["value"], branch["growth_rate"][:, 0], ".-", color=style.COLOURS[0])
    leading = data["growth_rate"].values[:, 0]
    reach = 1.3 * np.abs(leading).max() or 1
    panels[1].axhline(0, color="k", linewidth=0.6)
    unit = data.attrs["time_unit"]
    panels[1].set(ylim=(-reach, reach), ylabel=style.label("leading Re λ", unit and f"1/{unit}"))
    if rhythmic:
        periods(panels[2], data)
        _widen(panels[2], 0.002 * panels[2].get_ylim()[1])
    for axes in panels:
        axes.label_outer()
    panels[-1].set_xlabel(parameter(data))
    style.legend(figure, panels[0])


def _widen(axes: Axes, least: float) -> None:
    """Give the vertical axis this span at least, or a constant would show its rounding."""
    lower, upper = axes.get_ylim()
    if upper - lower < least:
        axes.set_ylim((lower + upper - least) / 2, (lower + upper + least) / 2)


def _continued(extremes: Axes, period: Axes, data: xr.Dataset) -> None:
    """The branches of periodic orbits, with open dots where they are unstable."""
    one, colour = data.sel(variable=data.attrs["readout"]), style.COLOURS[0]
    values, stable = one["cycle_value"].values, one["cycle_stable"].values == 1
    for axes, name in ((extremes, "peak"), (extremes, "trough"), (period, "period")):
        heights = one[f"cycle_{name}"].values
        for number in np.unique(one["cycle_branch"]):
            own = one["cycle_branch"].values == number
            axes.plot(values[own], heights[own], color=colour, linewidth=0.8)
        for own, face, words in ((stable, colour, "stable"), (~stable, "white", "unstable")):
            label = f"{words} cycles" if name == "peak" and own.any() else None
            axes.plot(values[own], heights[own], "o", ms=4, color=colour, mfc=face, label=label)
    for each in json.loads(data.attrs["findings"])["cycle_bifurcations"]:
        label = f"{each['kind'].replace('_', ' ')} at {each['value']:.4g}"
        extremes.axvline(each["value"], color=style.COLOURS[2], linestyle=":", label=label)


def firing_rate(figure: Figure, data: xr.Dataset) -> None:
    """The same branches, by their rate of firing."""
    axes, name = figure.subplots(), data.attrs["readout"]
    own = {"mean": data["firing_rate"], "bifurcation_mean": data["bifurcation_firing_rate"]}
    own = {key: rate.expand_dims(variable=data["variable"]) for key, rate in own.items()}
    branches(
        axes,
        data.assign(own).assign(settled=0 * data["settled"], period=np.nan * data["period"]),
        name,
    )
    axes.set_ylabel(style.rate_label(data, "firing rate"))
    style.legend(figure, axes)


def branches(axes: Axes, data: xr.Dataset, name: str, label: str = "", colour: str = "") -> None:
    """One variable's stationary mean, dashed where unstable, with the rhythm's extremes.

    With a `label` and a `colour`, it is one of several diagrams on the `axes`.
    """
    one = data.sel(variable=name)
    crossings, level = _crossings(data), one["bifurcation_mean"].values
    values, means, stable, branch = (one[k].values for k in ("value", "mean", "stable", "branch"))
    growth, named = one["growth_rate"].values[:, 0], set()

    def once(text: str) -> str | None:
        fresh = text not in named and not label
        named.add(text)
        return text if fresh else None

    located = np.column_stack([[c["value"] for c in crossings], level])
    pieces: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for i in np.flatnonzero(np.diff(branch) == 0):
        a, b = np.array([values[i : i + 2], means[i : i + 2]]).T
        middle = (a + b) / 2
        if stable[i] != stable[i + 1]:
            middle = a + (b - a) * growth[i] / (growth[i] - growth[i + 1])
            within = [p for p in located if min(a[0], b[0]) <= p[0] <= max(a[0], b[0])]
            middle = min(within, key=lambda p: abs(p[1] - middle[1]), default=middle)
        for side, piece in enumerate(([a, middle], [middle, b])):
            line = pieces[bool(stable[i + side])]
            line += piece if line and (line[-1] == piece[0]).all() else [a * np.nan, *piece]
    for steady, line in pieces.items():
        if line:
            text = once("stable state" if steady else "unstable state")
            axes.plot(*np.transpose(line), "-" if steady else "--", color=colour or "k", label=text)

    traced = one["settled"].values == 1
    for extreme in ("peak", "trough") if np.isfinite(one["period"][~traced]).any() else ():
        heights, text = one[extreme].values[~traced], once("still changing")
        axes.plot(values[~traced], heights, "x", color=colour or style.COLOURS[0], label=text)
    hopfs = [(c["value"], y) for c, y in zip(crossings, level, strict=True) if c["kind"] == "hopf"]
    for extreme in ("peak", "trough") if traced.any() else ():
        points = sorted([*zip(values[traced], one[extreme].values[traced], strict=True), *hopfs])
        text = once("peaks and troughs")
        axes.plot(*np.transpose(points), ".-", color=colour or style.COLOURS[0], label=text)
    for crossing, y in zip(crossings, level, strict=True):
        kind, marker = KINDS[crossing["kind"]]
        text = None if label else f"{kind} at {crossing['value']:.4g}"
        axes.plot(crossing["value"], y, marker, color=colour or style.COLOURS[1], label=text)
    if label:
        axes.plot([], [], color=colour, label=label)
    axes.set(xlabel=parameter(data), ylabel=style.label(f"mean {name}", style.unit(data, name)))


def periods(axes: Axes, data: xr.Dataset) -> None:
    traced = data["settled"].values == 1
    onsets = [(c["value"], c["period"]) for c in _crossings(data) if c["period"]]
    points = sorted(
        [*zip(data["value"].values[traced], data["period"].values[traced], strict=True), *onsets]
    )
    axes.plot(*np.reshape(points, (-1, 2)).T, ".-", color=style.COLOURS[0])
    axes.plot(*np.reshape(onsets, (-1, 2)).T, "o", color=style.COLOURS[1])
    axes.set(xlabel=parameter(data), ylabel=style.label("period", data.attrs["time_unit"]))


def thresholds(figure: Figure, data: xr.Dataset) -> None:
    threshold_curve(figure.subplots(), data)


def threshold_curve(axes: Axes, data: xr.Dataset) -> None:
    data = data.sortby("second_value")
    for values, errors in zip(data["threshold"].T, data["threshold_error"].T, strict=True):
        axes.errorbar(data["second_value"], values, errors, fmt="o-", capsize=3)
    second = style.literal(style.config(data)["second_parameter"])
    axes.set(xlabel=second, ylabel=f"{parameter(data)} at the bifurcation")


def parameter(data: xr.Dataset) -> str:
    return style.literal(style.config(data)["parameter"])


def _crossings(data: xr.Dataset) -> list[dict]:
    return json.loads(data.attrs["findings"])["bifurcations"]
