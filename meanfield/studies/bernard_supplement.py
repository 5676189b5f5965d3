"""Bernard's Figs S4 to S6: other damped cells, coupled, uncoupled, coupled again, and in light."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from meanfield.analysis import variance_ratio
from meanfield.commands.simulate import simulate
from meanfield.models import DelayCell, LeloupGoldbeter, Locke, Model
from meanfield.population import Protocol
from meanfield.population.diversity import Normal
from meanfield.population.wiring import Nearest
from meanfield.runs.result import Result
from meanfield.studies import drawing
from meanfield.studies.study import Seen, Study, shown

LATE = 60.0
"""The hours at the end of each part in which it is measured."""

SYNCHRONISED = 0.8
"""The R that the paper itself calls good synchrony."""


class Experiment(NamedTuple):
    model: Model
    ends: Sequence[float]
    """Of the four parts."""
    settings: dict[str, Any]

    @property
    def arguments(self) -> dict[str, Any]:
        return {"end": self.ends[-1], "save_every": 0.5, "bins": 4, **self.settings}

    def measures(self, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """In each part, a cell's mean swing and the synchrony. They are NaN past a divergence."""
        found = np.full((2, len(self.ends)), np.nan)
        for part, end in enumerate(end for end in self.ends if end <= result.time[-1]):
            traces = result["trace_readout"].sel(time=slice(end - LATE, end)).values
            found[:, part] = np.ptp(traces, axis=0).mean(), variance_ratio(traces)
        return found[0], found[1]


def goodwin_type() -> Experiment:
    """The paper gives no cell. Locke's is damped as published, and its g is the paper's K."""
    protocols = [Protocol("g", 0, 192, 384), Protocol("g", 0, 576), Protocol("L", 0.22, 576)]
    tissue = {"tissue": "bernard_slice", "wiring": Nearest(), "protocols": protocols}
    diversity = {"time_scale": Normal(0.05)}
    return Experiment(Locke(g=1.5), (192, 384, 576, 768), tissue | {"diversity": diversity})


def delayed() -> Experiment:
    protocols = [Protocol("K", 0, 192, 384), Protocol("K", 0, 576), Protocol("L", 0.1, 576)]
    settings = {"count": 100, "diversity": {"s": Normal(0.05)}, "protocols": protocols}
    return Experiment(DelayCell(K=0.1), (192, 384, 576, 768), settings)


def leloup_goldbeter(K: float) -> Experiment:
    protocols = [Protocol("K", 0.6 * K, 192, 336), Protocol("L", 10 * K, 336, 340)]
    protocols += [Protocol("K", 0, 720), Protocol("L", 1.25 * K, 720)]
    settings = {"count": 40, "diversity": {"tau": Normal(0.05)}, "protocols": protocols}
    return Experiment(LeloupGoldbeter(K=K, n=1.9, m=1.3), (192, 336, 720, 960), settings)


def run(study: Study) -> None:
    locke = "with Locke's cell, a light of 0.22 and the parts of Fig. S5, as the paper gives none"
    _judge(study, "S4", "Goodwin-type cells", goodwin_type(), locke)
    _judge(study, "S5", "Delayed cells", delayed())
    _judge(study, "S6", "Leloup–Goldbeter cells", leloup_goldbeter(1))
    _judge(study, "S6", "Leloup–Goldbeter cells", leloup_goldbeter(0.08), "with K = 0.08 for 1")


def _judge(
    study: Study, figure: str, cells: str, experiment: Experiment, altered: str = ""
) -> None:
    name = f"{figure}{'-altered' * bool(altered)}"
    result = study.run(name, simulate, experiment.model, **experiment.arguments)
    (swings, synchrony), last = experiment.measures(result), float(result.time[-1])
    caption = ", ".join(filter(None, (cells, altered))) + ": coupled, weakened, coupled, and lit."
    axes = study.figure(figure, caption)
    drawing.cells(axes, result, 0, last, "" if last == experiment.ends[-1] else "diverged")
    drawing.legend(axes)
    reason = ""
    if last < experiment.ends[-1]:
        axes.set_yscale("log")
        reason = Seen(f"The cells run away, and the run stops after {last:g} h.")
    study.claim(
        f"{cells} synchronise, and do so again (Fig. {figure})",
        paper="well",
        ours=f"R in the first and third parts: {shown(synchrony[::2], 2)}",
        test=f"both are over {SYNCHRONISED}",
        holds=(synchrony[::2] > SYNCHRONISED).all(),
        reason=reason or "The supplement, which could not be had, uses other settings.",
        altered=altered,
    )
    study.claim(
        f"{cells} are damped without full coupling, in darkness and in light (Fig. {figure})",
        paper="they lose their rhythm",
        ours=f"a cell's swing in the four parts: {shown(swings, 2)}",
        test="the second and the fourth are under half of the others",
        holds=swings[1::2].max() < swings[::2].min() / 2,
        reason=reason,
        altered=altered,
    )
