"""Locke cells and phase oscillators whose coupling differs from cell to cell."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from meanfield.commands.bifurcate import bifurcate
from meanfield.commands.scan import scan
from meanfield.models import Kuramoto, Locke
from meanfield.plotting import scans
from meanfield.population import Population
from meanfield.population.diversity import Normal, Uniform
from meanfield.population.variation import varied
from meanfield.studies.drawing import legend
from meanfield.studies.study import Seen, Study, falling, rising, shown

TITLE = "Gu, Wang and Liu (2009): The free-running period and the distribution of coupling"

PHASES = Kuramoto(omega=0.35, b=0.1, K=1, D=0)


def run(study: Study) -> None:
    _genes(study)
    normal = _phases(
        study, 3, "normal", Normal(0.2, quantiles=True), "sd", [0.05, 0.1, 0.15, 0.2, 0.25]
    )
    uniform = _phases(
        study, 4, "uniform", Uniform(1, quantiles=True), "width", [0.2, 0.5, 1, 1.3, 1.6]
    )
    corrected, printed = np.abs(np.hstack([normal, uniform])).max(axis=1)
    claim = "The phase model's period follows"
    study.claim(
        f"{claim} Eq. 9",
        paper="perfectly",
        ours=f"off by {corrected:.1g} h at most",
        test="within 0.05 h",
        holds=corrected < 0.05,
        altered="corrected to ω − b/⟨1/g⟩",
    )
    reason = (
        "Equations 7, 9 and 11 have lost a division sign, perhaps only in our copy of the text."
    )
    study.claim(
        f"{claim} Eq. 9 as printed",
        paper="perfectly",
        ours=f"off by up to {printed:.2g} h",
        test="within 0.05 h",
        holds=printed < 0.05,
        reason=reason,
    )


def _genes(study: Study) -> None:
    spreads = study.pick([0, 0.15, 0.3], [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3])
    couplings = study.pick([0.85, 0.9, 1.0, 1.5], [0.82, 0.85, 0.9, 0.95, 1.0, 1.1, 1.2, 1.35, 1.5])
    cells: dict[str, Any] = {
        "count": study.pick(51, 1001),
        "diversity": {"g": Normal(0, quantiles=True)},
        "second_parameter": "diversity.g.sd",
        "second_values": spreads,
    }
    times = {"end": 1500, "discard": 1100, "save_every": 2, "max_step": 0.1}
    data = study.run(
        "scan", scan, Locke(), parameter="g", values=couplings, traces=0, **cells, **times
    ).data
    onset = study.run(
        "thresholds",
        bifurcate,
        Locke(),
        parameter="g",
        range=(0.78, 0.88),
        points=3,
        eigenvalues=2,
        cycles=False,
        **cells,
    )
    least = onset["threshold"].values[:, 0]
    alive = data["value"] > onset["threshold"][:, 0]
    R, T = data["synchrony"].where(alive), data["period"].where(alive)

    left, right = study.figure(
        1, "Synchrony against the mean coupling, and the least coupling for a rhythm.", 1, 2
    )
    scans.lines(left, R, "synchrony R", "mean g", "σ")
    right.plot(spreads, least, "ko-")
    right.set(xlabel="σ", ylabel="least mean g")
    legend(left)
    left, right = study.figure(
        2, "The period against the mean coupling, and against its spread at g = 1.", 1, 2
    )
    scans.lines(left, T, "period (h)", "mean g", "σ")
    right.plot(spreads, T.sel(value=1.0), "ko-")
    right.set(xlabel="σ", ylabel="period (h)")
    legend(left)

    high = float((R > 0.8).sum() / R.count())
    study.claim(
        "Rhythmic networks are synchronised",
        paper="R is mostly over 0.8",
        ours=f"it is in {high:.0%} of them; the least is {float(R.min()):.3f}",
        test="in 90% or more",
        holds=high >= 0.9,
    )
    straight = np.corrcoef(spreads, least)[0, 1]
    ours = f"{shown(least, 4)}; correlation {straight:.3f}"
    study.claim(
        "The least coupling rises about linearly with σ",
        paper="yes",
        ours=ours,
        test="it rises, with a correlation over 0.99",
        holds=rising(least) and straight > 0.99,
    )
    study.claim(
        "The period falls with σ, at g = 1",
        paper="falls",
        ours=shown(T.sel(value=1.0), 4),
        test="at each step of σ",
        holds=falling(T.sel(value=1.0)),
    )
    alike = T.sel(second_value=0).dropna("value")
    study.claim(
        "The period rises with the mean coupling",
        paper="rises",
        ours=f"{shown(alike, 4)} at σ = 0",
        test="at each step of g",
        holds=rising(alike),
        reason=Seen(f"It falls until g = {float(alike.idxmin()):g}."),
    )
    drops = (T.sel(second_value=0) - T.sel(second_value=0.3)).sel(value=[0.9, 1.5]).values
    ours = f"it takes off {shown(drops, 2)} h at g = 0.9 and 1.5"
    study.claim(
        "The spread matters more at weak coupling",
        paper="yes",
        ours=ours,
        test="the first is over twice the second",
        holds=drops[0] > 2 * drops[1],
    )


def _phases(
    study: Study, number: int, name: str, law: Any, key: str, spreads: list[float]
) -> np.ndarray:
    """The gaps between the simulated periods and each of the two formulas."""
    caption = (
        f"The phase model's period with {name} couplings: against their mean, and their {key}."
    )
    left, right = study.figure(number, caption, 1, 2)
    settings = {"model": PHASES, "diversity": {"K": law}, "count": study.pick(101, 1001)}
    gaps = [
        _against(study, left, f"{name}-mean", settings, "K", [0.8, 1, 1.2, 1.5], "mean g"),
        _against(
            study, right, f"{name}-{key}", settings, f"diversity.K.{key}", spreads, f"{key} of g"
        ),
    ]
    legend(left)
    return np.hstack(gaps)


def _against(
    study: Study,
    axes: Axes,
    name: str,
    settings: dict[str, Any],
    key: str,
    values: list[float],
    label: str,
) -> np.ndarray:
    times: dict[str, Any] = {"end": 600, "discard": 300, "max_step": 0.1}
    periods = study.run(name, scan, **settings, **times, parameter=key, values=values)[
        "period"
    ].values
    inverse = np.array(
        [np.mean(1 / varied(Population(**settings), key, v).values("K", 0)) for v in values]
    )
    formulas = 2 * np.pi / (PHASES.omega - PHASES.b * np.array([1 / inverse, inverse]))
    axes.plot(values, formulas[0], label="ω − b/⟨1/g⟩")
    axes.plot(values, formulas[1], ":", label="Eq. 9 as printed")
    axes.plot(values, periods, "ko", label="simulated")
    axes.set(xlabel=label, ylabel="period (h)")
    return np.asarray(formulas - periods)
