"""Heterogeneity in a density: one copy for each node of a Gauss rule, all sharing one field.

The copies lie along a last axis of the masses, across which nothing flows.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.models import Model
from meanfield.population.diversity import Diversity, Setting, admissible


class Nodes(NamedTuple):
    weights: np.ndarray
    values: dict[str, np.ndarray]
    """Each diverse parameter at each node."""

    @property
    def shape(self) -> tuple[int, ...]:
        """What the nodes add to the shape of the masses."""
        return self.weights.shape if self.values else ()


def quadrature(model: Model, diversity: Mapping[str, Diversity], count: int) -> Nodes:
    """The product of a rule of up to `count` nodes for each law."""
    rules = {}
    for name, law in diversity.items():
        setting = Setting.of(model, name)
        values, weights = law.measure(setting)
        rules[name] = gauss_rule(admissible(model, name, values), weights, count)
    grids = np.meshgrid(*(nodes for nodes, _ in rules.values()), indexing="ij")
    weights = functools.reduce(np.multiply.outer, (w for _, w in rules.values()), np.ones(1))
    return Nodes(weights.ravel(), {name: g.ravel() for name, g in zip(rules, grids, strict=True)})


def gauss_rule(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Nodes and weights that share the first 2·count − 1 moments of a finer, discrete law.

    This is Golub and Welsch's method, with Lanczos's recurrence. A law of few values keeps them.
    """
    basis, diagonal, beside = [np.sqrt(weights / weights.sum())], [], []
    for _ in range(count):
        following, known = values * basis[-1], np.array(basis)
        diagonal.append(basis[-1] @ following)
        for _ in range(2):  # once leaves too much rounding
            following = following - known.T @ (known @ following)
        beside.append(np.linalg.norm(following))
        if beside[-1] <= 1e-10 * np.abs(values).max():
            break
        basis.append(following / beside[-1])
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
    return np.clip(nodes, values.min(), values.max()), vectors[0] ** 2
