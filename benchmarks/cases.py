"""The models that are timed."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import meanfield as mf
from meanfield.models import Goodwin
from meanfield.models.base import Field, State

ACCURACY_CASE = Goodwin(alpha=1.8, K=0.4, D=0.01)
REFERENCE_CASES = (ACCURACY_CASE, Goodwin(), Goodwin(alpha=3, K=0.6, D=0.05))
WEAK_CASES = (Goodwin(K=0.1, D=0.007), Goodwin(alpha=2, K=0.1, D=0.007))
REFERENCES = Path(__file__).parents[1] / "tests" / "reference"


def accuracy_error(result: mf.Result) -> float:
    """The largest gap in E[x], at 2 h intervals, from a run of millions of particles."""
    name = "goodwin_alpha{alpha:g}_K{K:g}_D{D:g}.csv".format(**result.config["model"])
    time, mean = np.loadtxt(REFERENCES / name, delimiter=",", skiprows=1, usecols=(0, 1)).T
    return float(np.abs(result.mean.sel(variable="x", time=time) - mean).max())


class Uncoupled(Goodwin):
    """No field, and so no reduction to keep the stages apart."""

    def signal(self, state: State) -> tuple:
        return ()

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        return super().drift(time, state, [state[0]])


class Entangled(Goodwin):
    """Each drift and the signal depend on all three variables, so nothing stays a thin array."""

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[0] * state[1] * state[2],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        (product,) = self.signal(state)
        return tuple(rate - 0.01 * product for rate in super().drift(time, state, field))


class NoisyEverywhere(Goodwin):
    """Noise on every axis, growing with the variable."""

    def diffusion(self, time: jax.Array, state: State, field: Field) -> Sequence:  # type: ignore[override]
        return [self.D / self.tau * (1 + x**2) / 10 for x in state]


OTHER_MODELS = {
    "Goodwin": Goodwin(),
    "Goodwin, as equations": mf.read_model(Path(__file__).parents[1] / "examples/goodwin.yaml"),
    "uncoupled": Uncoupled(),
    "all terms depend on all variables": Entangled(),
    "varying noise on all axes": NoisyEverywhere(),
}
