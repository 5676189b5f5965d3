"""Heterogeneity in a density: one copy for each node of a quadrature, all sharing one field.

The copies lie along a last axis of the masses, across which nothing flows.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.population.diversity import Cauchy, Diversity, Setting, admissible

GAUSS_NODES = 16
"""With more nodes than this, the even rule is as good for smooth things and better for phases."""

EXHAUSTED = 1e-10
"""Lanczos's recurrence ends on a coefficient under this share of the values: the law has no more.
"""


class Nodes(NamedTuple):
    """A quadrature over the diverse parameters: the weight of each node, and the values there."""

    weights: np.ndarray
    values: dict[str, np.ndarray]
    """Each diverse parameter at each node."""

    @property
    def shape(self) -> tuple[int, ...]:
        """What the nodes add to the shape of the masses."""
        return self.weights.shape if self.values else ()


def quadrature(model: Model, diversity: Mapping[str, Diversity], grid: Grid) -> Nodes:
    """Return the product of a rule of up to `grid.nodes` for each law."""
    rules = {}
    for name, law in diversity.items():
        setting = Setting.of(model, name)
        # Gauss's rule matches moments, which a Cauchy law lacks.
        even = grid.rule == "auto" and (grid.nodes > GAUSS_NODES or law.holds(Cauchy))
        rule = law.even_rule(setting, grid.nodes) if even or grid.rule == "even" else None
        values, weights = rule or law.measure(setting)
        values = admissible(model, name, values)
        rules[name] = (values, weights) if rule else gauss_rule(values, weights, grid.nodes)
    grids = np.meshgrid(*(nodes for nodes, _ in rules.values()), indexing="ij")
    weights = functools.reduce(np.multiply.outer, (w for _, w in rules.values()), np.ones(1))
    return Nodes(weights.ravel(), {name: g.ravel() for name, g in zip(rules, grids, strict=True)})


def gauss_rule(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return nodes and weights that share the first 2·count − 1 moments of a finer, discrete law.

    This is Golub and Welsch's method, with Lanczos's recurrence. A law of few values keeps them.
    """
    basis, diagonal, beside = [np.sqrt(weights / weights.sum())], [], []
    for _ in range(count):
        following, known = values * basis[-1], np.array(basis)
        diagonal.append(basis[-1] @ following)
        for _ in range(2):  # once leaves too much rounding
            following = following - known.T @ (known @ following)
        beside.append(np.linalg.norm(following))
        if beside[-1] <= EXHAUSTED * np.abs(values).max():
            break
        basis.append(following / beside[-1])
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
    return np.clip(nodes, values.min(), values.max()), vectors[0] ** 2


def on_other_nodes(masses: np.ndarray, old: Nodes, new: Nodes) -> np.ndarray:
    """Move `masses` to another quadrature.

    Each new node takes the shape of the nearest old one, and its own weight.
    """
    if old.shape == new.shape:
        return masses
    before, after = (np.column_stack(list(nodes.values.values())) for nodes in (old, new))
    spans = np.ptp(after, axis=0) + np.finfo(float).tiny
    nearest = scipy.spatial.KDTree(before / spans).query(after / spans)[1]
    return masses[..., nearest] * (new.weights / old.weights[nearest])
