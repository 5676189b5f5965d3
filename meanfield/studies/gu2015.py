"""Locke cells with multiplicative noise."""

from typing import Any

import numpy as np
import xarray as xr

from meanfield.commands.bifurcate import bifurcate
from meanfield.commands.scan import scan
from meanfield.commands.simulate import simulate
from meanfield.models import Locke
from meanfield.plotting import scans
from meanfield.runs.result import Result
from meanfield.studies import drawing
from meanfield.studies.study import Seen, Study, falling, hopf, rising, shown

TITLE = "Gu, Xu, Rohling, Yang and Liu (2015): Noise induces oscillation and synchronization"


def run(study: Study) -> None:
    _strong(study)
    _weak(study)
    _stability(study)


def _series(study: Study, number: int, g: float, noises: list[float], end: float) -> list[Result]:
    settings = {"count": study.pick(100, 500), "end": end, "traces": 4, "bins": 4}
    runs = [study.run(f"series-g{g}-D{D}", simulate, Locke(g=g, D=D), **settings) for D in noises]
    caption = f"Four cells and the mean field at g = {g}, until the end or until a cell runs away."
    for axes, D, result in zip(
        study.figure(number, caption, 1, len(runs)), noises, runs, strict=True
    ):
        last = float(result.time[-1])
        drawing.cells(axes, result, last - 120, last, f"D = {D}{', diverged' * (last < end)}", 4)
        axes.set_ylim(0, max(2.5, axes.get_ylim()[1]))
    drawing.legend(axes)
    return runs


def _scan(
    study: Study, name: str, couplings: list[float], noises: list[float], end: float, **form: Any
) -> xr.Dataset:
    plane = {
        "parameter": "D",
        "values": noises,
        "second_parameter": "g",
        "second_values": couplings,
    }
    times = {"end": end, "discard": 0.45 * end, "save_every": 2, "max_step": study.pick(0.05, 0.02)}
    return study.run(
        name, scan, Locke(**form), **plane, **times, count=study.pick(100, 500), traces=0
    ).data


def _curves(study: Study, number: int, caption: str, data: xr.Dataset) -> None:
    left, right = study.figure(number, caption, 1, 2, sharex=True)
    scans.lines(left, data["synchrony"], "synchrony R", "D", "g")
    scans.lines(right, data["period"], "period (h)", "D", "g")
    drawing.legend(left)


def _strong(study: Study) -> None:
    *_, noisy = _series(study, 2, 1.0, [0, 0.2, 0.4], 1000)
    last = float(noisy.time[-1])
    study.claim(
        "The network runs at D = 0.4, with g = 1",
        paper="yes, and up to D = 1",
        ours="it does" if last == 1000 else f"it diverges after {last:g} h",
        test="it reaches 1,000 h",
        holds=last == 1000,
        reason="Degradation saturates and the noise does not, so the model is unbounded.",
    )
    noises = study.pick([0, 0.1, 0.2], [0, 0.05, 0.1, 0.15, 0.2, 0.25])
    data = _scan(study, "strong", [0.9, 1.0], noises, 1000)
    _curves(study, 3, "Synchrony and period against the noise, with strong coupling.", data)
    R, T = (data[name].sel(second_value=1.0).values for name in ("synchrony", "period"))
    study.near("Period without noise at g = 1, in hours", 24, T[0], 0.1)
    study.claim(
        "Noise lowers synchrony at g = 1",
        paper="falls",
        ours=f"{shown(R)} at D = {shown(noises)}",
        test="at each step of D",
        holds=falling(R),
    )
    study.claim(
        "Noise shortens the period at g = 1",
        paper="falls",
        ours=shown(T, 4),
        test="at each step of D",
        holds=falling(T),
        reason=_other_readings(study),
    )


def _other_readings(study: Study) -> Seen:
    forms: dict[str, Any] = {"ito": {"calculus": "ito"}, "additive": {"noise": "additive"}}
    ito, additive = (
        shown(_scan(study, name, [1.0], [0.2], 1000, **form)["period"], 4)
        for name, form in forms.items()
    )
    return Seen(f"At D = 0.2 it is {ito} h in Itô's reading, and {additive} h with additive noise.")


def _weak(study: Study) -> None:
    end = study.pick(2000, 4000)
    _series(study, 4, 0.79, [0, 0.2, 0.4], end)
    noises = study.pick([0.05, 0.12, 0.2, 0.25], [0.05, 0.08, 0.11, 0.14, 0.17, 0.2, 0.25, 0.3])
    noises += study.pick([0.32, 0.36, 0.4], [0.33, 0.36, 0.4, 0.5])  # past the paper's threshold
    couplings = study.pick([0.75, 0.79], [0.75, 0.77, 0.78, 0.79])
    data = _scan(study, "weak", couplings, noises, end)
    _curves(study, 5, "Synchrony and period against the noise, with weak coupling.", data)
    swings = data["amplitude"].sel(second_value=0.79, value=[0.05, 0.2]).values
    ours = f"swing of the mean at D = 0.05 and 0.2: {shown(swings, 2)}"
    study.claim(
        "Noise induces a rhythm at g = 0.79",
        paper="yes",
        ours=ours,
        test="it grows fivefold, and has a period",
        holds=swings[1] > 5 * swings[0]
        and np.isfinite(data["period"].sel(second_value=0.79, value=0.2)),
    )

    if study.full:
        data = xr.concat(
            [data, _scan(study, "near-threshold", [0.785, 0.795], noises[:6], end)],
            "second_value",
            data_vars="minimal",
            join="outer",
        ).sortby("second_value")
        couplings = data["second_value"].values.tolist()
    least = [_onset(data["synchrony"].sel(second_value=g)) for g in couplings]
    axes = study.figure(
        6, "The least noise at which R reaches 0.5. A cross marks where it never does."
    )
    axes.plot(couplings, least, "o-")
    axes.plot(couplings, np.where(np.isnan(least), max(noises), np.nan), "kx")
    axes.set(xlabel="g", ylabel="least D for R = 0.5", ylim=(0, None))
    onset = least[couplings.index(0.79)]
    reason = f"Its program has noise of amplitude D², which would make this {shown(onset**0.5, 2)}."
    study.near(
        f"Least noise for R = 0.5 at g = 0.79, sought up to {max(noises):g}",
        0.36,
        onset,
        0.04,
        reason,
    )
    best = float(data["synchrony"].sel(second_value=0.75).max())
    lost = data["value"].where(data["synchrony"].sel(second_value=0.75).isnull()).min()
    reason = Seen(f"The runs diverge from D = {float(lost):g}.") if np.isfinite(lost) else ""
    study.claim(
        "At g = 0.75, more noise synchronises too",
        paper="R reaches 0.5",
        ours=f"R reaches {best:.2f}",
        test=f"at some D up to {max(noises):g}",
        holds=best >= 0.5,
        reason=reason,
    )


def _onset(synchrony: xr.DataArray) -> float:
    reached = np.flatnonzero(synchrony.values >= 0.5)
    if not reached.size:
        return np.nan
    around = synchrony[max(0, reached[0] - 1) : reached[0] + 1]
    return float(np.interp(0.5, around.values, around["value"].values))


def _stability(study: Study) -> None:
    """The paper's own analysis: one cell, with the noise's mean drift and no random term."""
    cell = {"system": "particles", "cycles": False}
    caption = "The fixed point and its leading eigenvalue. The paper plots 1 + Re λ."
    left, right = study.figure(7, caption, 1, 2)
    levels = []
    for D in (0, 0.1, 0.2, 0.4):
        found = study.run(
            f"along-g-D{D}", bifurcate, Locke(D=D), parameter="g", range=(0.6, 1.0), **cell
        )
        levels.append(
            np.interp(np.linspace(0.6, 1, 9), found["value"], found.mean.sel(variable="V"))
        )
        left.plot(found["value"], found.mean.sel(variable="V"), ".-", label=f"D = {D}")
        right.plot(found["value"], found["growth_rate"][:, 0], ".-")
        if D == 0:
            study.near("Threshold in g without noise", 0.8, hopf(found), 0.01)
    left.set(xlabel="g", ylabel="V at the fixed point (nM)")
    right.set(xlabel="g", ylabel="leading Re λ (1/h)")
    right.axhline(0, color="k", linewidth=0.6)
    drawing.legend(left)
    holds = rising(levels) and rising(np.transpose(levels))
    study.claim(
        "The fixed point rises with g and D",
        paper="yes",
        ours=f"V from {np.min(levels):.3f} to {np.max(levels):.3f}",
        test="at each step of both",
        holds=holds,
    )
    for g, paper in ((0.79, 0.12), (0.75, 0.22)):
        found = study.run(
            f"along-D-g{g}", bifurcate, Locke(g=g), parameter="D", range=(0, 0.4), **cell
        )
        reason = "The paper rounds up to a grid of 0.02."
        study.near(f"Noise at which g = {g} loses stability", paper, hopf(found), 0.01, reason)
