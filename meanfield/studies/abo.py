"""The mean-field paper: noisy Goodwin cells as a density."""

from typing import Any

import numpy as np

from meanfield.commands.bifurcate import bifurcate
from meanfield.commands.compare import compare
from meanfield.commands.converge import converge
from meanfield.commands.scan import scan
from meanfield.commands.simulate import simulate
from meanfield.commands.solve import solve
from meanfield.mesh.grid import Grid
from meanfield.models import Equations, Goodwin
from meanfield.plotting import bifurcations, densities, scans, style, validation
from meanfield.runs.result import Result
from meanfield.studies.drawing import legend
from meanfield.studies.study import Study, falling, hopf, rising, shown

TITLE = "Abo, Carrillo and Layton: Can the clocks tick together despite the noise?"


def run(study: Study) -> None:
    _one_cell(study)
    _coupling(study)
    _transcription(study)
    _noise(study)
    _checks(study)


def _density(study: Study, end: float = 240, **parameters: Any) -> Result:
    # Weakly coupled cells spread round the cycle in a thin ring.
    cells = study.pick(16, 48 if parameters["K"] < 0.3 else 32)
    name = "solve-" + "-".join(f"{key}{value}" for key, value in parameters.items())
    end = study.pick(240, end)
    settings = {"end": end, "discard": end - 120, "grid": Grid(cells)}
    return study.run(name, solve, Goodwin(**parameters), **settings, scheme="remap")


def _diagram(study: Study, name: str, model: Goodwin, **settings: Any) -> Result:
    quick: dict[str, Any] = {"grid": Grid(14), "points": 4, "end": 300}
    grid = study.pick(quick, {"scheme": "remap"})
    return study.run(name, bifurcate, model, **grid | settings)


def _one_cell(study: Study) -> None:
    original = Equations(
        variables={name: {"range": [0, 10], "walls": False, "unit": "nM"} for name in "XYZ"},
        parameters={"decay": 0.1, "n": 10},
        drift={"X": "1/(1 + Z^n) - decay*X", "Y": "X - decay*Y", "Z": "Y - decay*Z"},
        initial={"X": 0.02, "Y": 0.2, "Z": 1.8},
        time_unit="h",
    )
    cell = study.run("one-cell", simulate, original, count=1, end=1000, discard=600, max_step=0.1)
    axes = study.figure(1, "The limit cycle of Goodwin's model, before it is scaled.")
    late = cell.mean.sel(time=slice(880, None))
    axes.semilogy(late["time"], late, label=list("XYZ"))
    axes.set(xlabel="time (h)", ylabel="concentration (nM)")
    legend(axes)
    study.near("Period of the unscaled cell, in hours", 40, cell.summary["period"], 1)

    quiet = Goodwin(D=0)
    along = study.run(
        "one-cell-alpha", bifurcate, quiet, parameter="alpha", range=(1.4, 2.0), points=13
    )
    plane = {"second_parameter": "n", "second_values": [8, 9, 10, 12, 15, 20, 30]}
    curve = study.run(
        "one-cell-n", bifurcate, quiet, parameter="alpha", range=(1.2, 20), cycles=False, **plane
    )
    left, right = study.figure(
        2, "One cell: the Hopf point in α, and its threshold against n.", 1, 2
    )
    bifurcations.branches(left, along.data, "x")
    bifurcations.threshold_curve(right, curve.data)
    legend(left)
    study.near("Hopf point of one cell, α", 1.633, hopf(along), 0.001)
    lowest = curve["threshold"].values[:2, 0]
    ours = f"α_H at n = 8 and 9, up to α = 20: {shown(lowest)}"
    study.claim(
        "One cell needs n > 8",
        paper="n > 8",
        ours=ours,
        test="none at n = 8, and one at n = 9",
        holds=np.isnan(lowest[0]) and lowest[1] > 0,
    )


def _coupling(study: Study) -> None:
    noises = study.pick([0.02], [0.015, 0.02])
    plane = {"second_parameter": "D", "second_values": noises, "end": study.pick(300, 750)}
    diagram = _diagram(study, "along-K", Goodwin(D=0.01), parameter="K", range=(0.1, 1), **plane)
    _diagram_figure(
        study, 3, "The means and the period against the coupling, at D = 0.01.", diagram
    )
    study.near("Hopf point in K, at D = 0.01", 0.3, hopf(diagram), 0.03)
    curve = [hopf(diagram), *diagram["threshold"].values[:, 0]]
    ours = f"{shown(curve)} at D = {shown([0.01, *noises])}"
    study.claim(
        "The threshold in K rises with the noise",
        paper="rises",
        ours=ours,
        test="each is above the last",
        holds=rising(curve),
    )

    runs = {K: _density(study, 600, K=K, D=0.01) for K in (0, 0.1, 0.2, 0.4, 0.6, 0.8, 1)}
    means = study.figure(4, "The mean of x without coupling, and with K = 1.", 1, 2, sharey=True)
    spreads = study.figure(5, "The variances in the same two runs.", 1, 2, sharey=True)
    for K, top, bottom in zip((0, 1), means, spreads, strict=True):
        top.plot(runs[K].time, runs[K]["readout"])
        top.set(title=f"K = {K}", xlabel="time (h)", ylabel="mean x")
        bottom.semilogy(runs[K].time, runs[K].variance, label=list("xyz"), linewidth=0.8)
        bottom.set(title=f"K = {K}", xlabel="time (h)", ylabel="variance")
    legend(spreads[0])
    periods = [runs[K].summary["period"] for K in (0, 1)]
    holds = periods[0] is None and periods[1] is not None
    study.claim(
        "The mean rings down at K = 0, and cycles at K = 1",
        paper="yes",
        ours=f"periods: {shown(periods)}",
        test="a period at K = 1 only",
        holds=holds,
    )
    del runs[0]
    _joint_figure(study, 6, "K", runs, "at D = 0.01")
    late = _late_variances(runs)
    study.claim(
        "Coupling narrows the density",
        paper="yes",
        ours=f"variance of z: {shown(late, 2)}",
        test="it falls at each K from 0.1 to 1",
        holds=falling(late),
    )


def _transcription(study: Study) -> None:
    runs = {alpha: _density(study, alpha=alpha, K=0.6, D=0.01) for alpha in (1.5, 2)}
    row = study.figure(7, "The density of x below and above the threshold in α.", 1, 2, sharey=True)
    for axes, (alpha, result) in zip(row, runs.items(), strict=True):
        densities.marginal_panel(axes, result.data, "x")
        axes.set(title=f"α = {alpha}", xlabel="time (h)", ylabel="x", ylim=(0.3, 1.7))

    brackets = {0.01: (1.72, 1.73), 0.025: (1.8, 1.9), 0.05: (2.0, 2.1)}
    span = {"parameter": "alpha", "range": (1.5, 3)}
    diagrams = {
        D: _diagram(study, f"along-alpha-D{D}", Goodwin(K=0.6, D=D), **span) for D in brackets
    }
    left, right = study.figure(8, "The diagram in α at D = 0.01, and the cycle at α = 2.", 1, 2)
    bifurcations.branches(left, diagrams[0.01].data, "x")
    _orbit(right, runs[2])
    legend(left)

    caption = "The diagram in α at three noise levels, and the cycles at α = 3."
    *panels, last = study.figure(9, caption, 2, 2).flat
    amplitudes = []
    for colour, (D, (lower, upper)) in zip(style.COLOURS, brackets.items(), strict=False):
        for axes, name in zip(panels, "xyz", strict=True):
            bifurcations.branches(axes, diagrams[D].data, name, f"D = {D}", colour)
        strong = _density(study, alpha=3, K=0.6, D=D)
        _orbit(last, strong)
        amplitudes.append(strong.summary["amplitude"])
        found = hopf(diagrams[D])
        error = sum(c["error"] for c in diagrams[D].summary["bifurcations"])
        holds = lower - error <= found <= upper + error
        study.claim(
            f"Hopf point in α, at D = {D}",
            paper=f"{lower} to {upper}",
            ours=f"{found:.4f} ± {error:.4f}",
            test="in that bracket, to within its error",
            holds=holds,
        )
    legend(panels[0])
    study.claim(
        "Noise shrinks the cycle at α = 3",
        paper="yes",
        ours=f"swings: {shown(amplitudes)}",
        test="they fall with D",
        holds=falling(amplitudes),
    )


def _noise(study: Study) -> None:
    noises = (0.01, 0.02, 0.04, 0.08, 0.12, 0.15)
    runs = {D: _density(study, 600, K=0.6, D=D) for D in noises}
    _joint_figure(study, 10, "D", runs, "at K = 0.6 and α = 1.8")
    late = _late_variances(runs)
    study.claim(
        "Noise widens the density",
        paper="yes",
        ours=f"variance of z: {shown(late, 2)}",
        test="it rises at each D from 0.01 to 0.15",
        holds=rising(late),
    )

    along = {"parameter": "D", "cycles": False}
    low = _diagram(study, "along-D", Goodwin(K=0.6), **along, range=(0.008, 0.04), points=4)
    high = _diagram(
        study, "along-D-alpha3", Goodwin(K=0.6, alpha=3), parameter="D", range=(0.02, 0.16)
    )
    grid = {
        "values": study.pick([0.02, 0.06], [0.01, 0.03, 0.05, 0.07, 0.09]),
        "grid": Grid(study.pick(16, 24)),
        "scheme": study.pick("fifth", "remap"),
    }
    couplings = {"second_parameter": "K", "second_values": [0.4, 0.6, 1.0]}
    periods = study.run(
        "periods", scan, Goodwin(alpha=3), parameter="D", **grid, **couplings, end=300, discard=150
    )
    caption = "The diagram in D at K = 0.6, and the period for three couplings; both at α = 3."
    left, right = study.figure(11, caption, 1, 2)
    bifurcations.branches(left, high.data, "x")
    scans.lines(right, periods["period"], "period (h)", "D", "K")
    legend(left)
    right.legend(fontsize="small")
    study.claim(
        "Hopf point in D, at K = 0.6",
        paper="0.08",
        ours=f"{shown(hopf(low))} at α = 1.8, and {shown(hopf(high))} at α = 3",
        test="either is within 0.01",
        holds=min(abs(hopf(low) - 0.08), abs(hopf(high) - 0.08)) <= 0.01,
        reason="The figure, which states no α, uses one between these two.",
    )
    found = periods["period"].sel(second_value=0.6, value=slice(None, 0.08)).values
    holds = ((found >= 22) & (found <= 24.5)).all()
    study.claim(
        "Period below D = 0.08, in hours",
        paper="22 to 24.5",
        ours=f"{shown(found)} at α = 3",
        test="all are in that range",
        holds=holds,
        reason="The figure, which states no α, uses another.",
    )


def _checks(study: Study) -> None:
    grids = study.pick([24, 48, 96], [12, 24, 48, 96, 192])
    ladder = study.run("converge", converge, Goodwin(), grids=grids)
    caption = "The error of the paper's scheme on the fixed box."
    validation.convergence(study.blank(12, caption), ladder.data)
    study.near("Order of the scheme in L¹", 2, ladder["order"].sel(norm="L1")[-1], 0.2)

    limit = _density(study, 400, K=0.5, D=0.005)
    end = float(limit.time[-1])
    networks = study.run("networks", simulate, Goodwin(), count=100, replicas=100, end=end)
    axes = study.figure(
        13, "The means of 100 networks of 100 cells (solid) and of the density (dashed)."
    )
    for colour, name in zip(style.COLOURS, "xyz", strict=False):
        axes.plot(
            networks.time, networks.mean.sel(variable=name), color=colour, label=name, linewidth=1
        )
        axes.plot(limit.time, limit.mean.sel(variable=name), "--", color=colour, linewidth=1)
    axes.set(xlabel="time (h)", ylabel="mean")
    legend(axes)
    periods = [run.rhythm(discard=24).period for run in (networks, limit)]
    gap = np.ptp(np.array(periods, float))
    reason = "Networks this small drift apart in phase, so their average rings down."
    study.claim(
        "Networks of 100 cells keep the density's rhythm",
        paper="yes",
        ours=f"periods: {shown(periods, 4)}",
        test="they are within 0.2 h",
        holds=gap < 0.2,
        reason=reason,
    )

    count = study.pick(1000, 10_000)
    sizes = {
        "count": count,
        "replicas": count,
        "counts": study.pick([1, 10], [1, 3, 10, 30, 100, 1000]),
    }
    grid = {"grid": Grid(study.pick(48, 128)), "grids": study.pick([16], [16, 32, 64])}
    both = study.run(
        "compare", compare, Goodwin(), **sizes, **grid, end=1, save_every=0.5, max_step=0.05
    )
    validation.marginals(
        study.blank(13, f"Marginals of {count:,} networks of {count:,} cells."), both.data
    )
    validation.divergence(
        study.blank(14, "Their divergence against the networks' size."), both.data
    )
    validation.mean_errors(study.blank(14, "The error of the means against the grid."), both.data)
    kl = both["kl"].sel(variable="x").values
    study.claim(
        "The divergence falls as networks grow",
        paper="yes",
        ours=f"in x: {shown(kl, 2)}",
        test="it falls at each size",
        holds=falling(kl),
    )
    errors = both["error"].sel(norm="Linf", variable="x").values
    study.claim(
        "The means' error falls with the grid",
        paper="yes",
        ours=f"in x: {shown(errors, 2)}",
        test="it falls at each grid",
        holds=falling(errors),
    )


def _diagram_figure(study: Study, number: int, caption: str, diagram: Result) -> None:
    *panels, last = study.figure(number, caption, 2, 2).flat
    for axes, name in zip(panels, "xyz", strict=True):
        bifurcations.branches(axes, diagram.data, name)
    bifurcations.periods(last, diagram.data)
    legend(panels[0])


def _joint_figure(
    study: Study, number: int, key: str, runs: dict[float, Result], case: str
) -> None:
    end = float(next(iter(runs.values())).time[-1])
    caption = f"The joint density of x and z at t = {end:g} h, {case}. The line is the last cycle."
    grid = study.figure(number, caption, 2, 3, sharex=True, sharey=True)
    for axes, (value, result) in zip(grid.flat, runs.items(), strict=True):
        last, path = result.data.isel(time=[-1]), result.data.isel(time=slice(-25, None))
        image = densities.joint_panel(axes, last, 0, path=path)
        axes.set(title=f"{key} = {value}", xlim=(0.2, 1.8), ylim=(0.7, 1.3), xlabel="x", ylabel="z")
        axes.label_outer()
        axes.figure.colorbar(image, ax=axes, label="density")


def _orbit(axes: Any, result: Result) -> None:
    axes.plot(*result.mean.sel(variable=["x", "z"]).values[-26:].T)
    axes.set(xlabel="mean x", ylabel="mean z")


def _late_variances(runs: dict[float, Result]) -> list[float]:
    return [float(run.variance.sel(variable="z")[-47:].mean()) for run in runs.values()]
