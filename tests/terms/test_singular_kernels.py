"""Kernels with an integrable singularity."""

import numpy as np
import pytest
import scipy

from meanfield.errors import DivergenceError, InputError
from tests.support import first_quick
from tests.support.terms import last, model, read, run


@pytest.mark.slow
@first_quick("solver", ["paper", "remap", "particles"])
def test_keller_and_segel(solver):
    """E|x|² is 0.5 + (4 − χ/2π)t, so with χ = 10π there is no solution from t = 0.5."""
    spreading = run(solver, read("keller_segel").replace(chi=6 * np.pi), 0.5)
    assert sum(last(spreading, "variance")) == pytest.approx(1, rel=0.02)
    assert sum(last(run(solver, read("keller_segel"), 0.15), "variance")) == pytest.approx(
        0.35, rel=0.02
    )
    with pytest.raises(DivergenceError, match=r"t = 0\.[2-4].*collapsing to a point"):
        run(solver, read("keller_segel"), 1, count=10_000)


@first_quick("solver", ["paper", "particles"])
def test_an_even_singularity_in_one_variable(solver):
    """The mean starts to move at E|X − X′|^−½, where X − X′ is a standard normal number."""
    pushed = model("g", start=(0, 0.5), kernels={"g": "abs(x)^(-0.5)"})
    exact = 2**-0.25 * scipy.special.gamma(0.25) / np.sqrt(np.pi)
    means = run(solver, pushed, 0.01).mean.values[:, 0]
    assert (means[-1] - means[0]) / 0.01 == pytest.approx(exact, rel=0.01)


def test_a_singularity_without_an_integral_is_refused():
    with pytest.raises(InputError, match="too fast near 0"):
        model("g", kernels={"g": "1/x"})
