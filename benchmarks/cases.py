"""The models that are timed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import meanfield as mf
from meanfield.models import Goodwin, Model
from meanfield.models.base import Field, State

ACCURACY_CASE = Goodwin(alpha=1.8, K=0.4, D=0.01)
REFERENCE_CASES = (ACCURACY_CASE, Goodwin(), Goodwin(alpha=3, K=0.6, D=0.05))
WEAK_CASES = (Goodwin(K=0.1, D=0.007), Goodwin(alpha=2, K=0.1, D=0.007))
EXAMPLES = Path(__file__).parents[1] / "examples"
REFERENCES = Path(__file__).parents[1] / "tests" / "reference"


def reference_means(model: Mapping[str, Any]) -> np.ndarray:
    """E[x] every 2 h from a run of millions of particles, for a Goodwin model's configuration."""
    name = "goodwin_alpha{alpha:g}_K{K:g}_D{D:g}.csv".format(**model)
    return np.loadtxt(REFERENCES / name, delimiter=",", skiprows=1, usecols=1)


def accuracy_error(result: mf.Result) -> float:
    return float(np.abs(result.mean[:, 0] - reference_means(result.config["model"])).max())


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
    "Goodwin, as equations": mf.read_model(EXAMPLES / "goodwin.yaml"),
    "uncoupled": Uncoupled(),
    "all terms depend on all variables": Entangled(),
    "varying noise on all axes": NoisyEverywhere(),
}


class Contest(NamedTuple):
    """A model with the grid cells for each scheme, chosen so that `remap` errs no more."""

    model: Model
    end: float
    fifth: int
    remap: int
    reference: int


CONTESTS = {
    "FitzHugh–Nagumo": Contest(mf.read_model(EXAMPLES / "fitzhugh_nagumo.yaml"), 60, 64, 48, 160),
    "Locke, four variables": Contest(mf.read_model(EXAMPLES / "locke.yaml"), 24, 18, 16, 24),
    "every term reads every variable": Contest(Entangled(K=0.4, D=0.01), 48, 32, 24, 48),
}
