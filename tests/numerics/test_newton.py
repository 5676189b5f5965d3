"""Newton's method and the continuation, on equations whose roots are known."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest

from meanfield.errors import NotConverged
from meanfield.numerics.continuation import Branch
from meanfield.numerics.newton import Correction, Residual, newton


def root(function, slope, guess, unit=1.0, steps=40):
    """Solve in the way that the solvers do: with a rounding that goes as |slope × x|."""

    def residual(x):
        change = -function(x) / slope(x)
        correction = Correction(abs(change) / unit, lambda share: x + share * change, 1e-9)
        return Residual(np.array([change / (1e-15 * unit)]), lambda: correction)

    return newton(residual, guess, steps=steps)


@pytest.mark.parametrize("rate", [1e-30, 1, 1e30])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_the_answer_does_not_depend_on_the_units(rate, unit):
    found = root(
        lambda x: rate * ((x / unit) ** 2 - 2), lambda x: 2 * rate * x / unit**2, 5 * unit, unit
    )
    assert found == pytest.approx(np.sqrt(2) * unit, rel=1e-14, abs=0)


def test_long_corrections_are_cut():
    # Whole steps diverge from any start beyond 1.39.
    assert root(np.arctan, lambda x: 1 / (1 + x**2), 6.3) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("function", [lambda x: 1e-30 * (x**2 + 1), lambda x: np.nan])
def test_a_small_residual_is_not_taken_for_a_root(function):
    with pytest.raises(NotConverged):
        root(function, lambda x: 2e-30 * x, 0.7)


class Root(NamedTuple):
    value: float
    x: float


class Cubic(Branch):
    """The roots of x³ − x = value, which fold where the value is ∓2/√27."""

    def chord(self, a, b):
        return np.array([(b.x - a.x) / 4, (b.value - a.value) / self.width])

    def between(self, a, b, share):
        return Root(*(np.array(a) + share * (np.array(b) - a)))

    def corrected(self, guess, normal, near, *, ahead):
        normal = np.array([0, 1]) if normal is None else normal

        def offset(x):
            return normal @ self.chord(guess, Root(x**3 - x, x))

        x = root(offset, lambda x: normal @ [1 / 4, (3 * x**2 - 1) / self.width], guess.x)
        return Root(x**3 - x, x)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_branch_is_followed_round_both_folds(sign):
    branch, first = Cubic((-6 * sign, 6 * sign)), Root(-6 * sign, -2 * sign)
    found = [first, *branch.follow(None, first, 1 / 40, 41)]
    assert (sign * np.diff([each.x for each in found]) > 0).all()
    assert found[-1] == pytest.approx((6 * sign, 2 * sign))
    folds = []
    for a, b in itertools.pairwise(found):
        if (3 * a.x**2 - 1) * (3 * b.x**2 - 1) < 0:
            tried = {0: a, 1: b}
            folds.append(tried[branch.zero(lambda each: 3 * each.x**2 - 1, tried, 1e-9)].value)
    assert folds == pytest.approx(sign * np.array([2, -2]) / np.sqrt(27))
