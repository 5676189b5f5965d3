"""Who hears whom. A cell's field is a weighted mean of the signals of the cells that feed it.

Each wiring builds a sparse matrix whose row i holds the weights of cell i's inputs. A cell with no
inputs receives a field of zero.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy

from meanfield.core.refusals import require_number
from meanfield.errors import InputError
from meanfield.population.tissue import Tissue, require_core, require_tissue

Matrix = Any
"""A SciPy sparse array. SciPy's sparse package is slow to import, so it is not named here."""

WITHIN = 1 - 1e-12
"""A neighbour is nearer than this share of the radius, so rounding admits none that is on it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wiring(abc.ABC):
    """`decay` weakens each link, after normalising, by exp(−distance/decay) or decay(distance)."""

    decay: float | Callable[[np.ndarray], np.ndarray] | None = None

    kind: ClassVar[str]
    random: ClassVar[bool] = False
    """Whether each replica draws its own."""

    def __post_init__(self) -> None:
        if self.decay is not None and not callable(self.decay):
            require_number("wiring.decay", self.decay, above=0)

    @abc.abstractmethod
    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        """The weights before any `decay`."""

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        """About how many links there will be, worked out without building them."""
        return count

    def matrix(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        """The weights, in coordinate form and in the order of their rows."""
        matrix = self.links(count, tissue, random).tocsr().tocoo()
        if self.decay is not None:
            positions = require_tissue(tissue, "wiring.decay").positions
            distance = np.linalg.norm(positions[matrix.row] - positions[matrix.col], axis=1)
            factor = (
                self.decay(distance) if callable(self.decay) else np.exp(-distance / self.decay)
            )
            matrix.data = matrix.data * factor
        return matrix

    def describe(self) -> dict[str, Any]:
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"kind": self.kind, **settings}


@dataclasses.dataclass(frozen=True)
class AllToAll(Wiring):
    """Every cell hears all, itself included. Without `decay`, no links are stored."""

    kind: ClassVar[str] = "all_to_all"

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        return scipy.sparse.csr_array(np.full((count, count), 1 / count))

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        return 0 if self.decay is None else len(require_tissue(tissue, "wiring.decay")) ** 2


@dataclasses.dataclass(frozen=True)
class Autocrine(Wiring):
    """Every cell hears itself alone."""

    kind: ClassVar[str] = "autocrine"

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        return scipy.sparse.eye_array(count)


@dataclasses.dataclass(frozen=True)
class Random(Wiring):
    """Bernard's type 1: each directed link, a cell's to itself too, exists with a `probability`."""

    probability: float = 0.1

    kind: ClassVar[str] = "random"
    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("wiring.probability", self.probability, at_least=0, at_most=1)

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        chosen = random.choice(count**2, random.binomial(count**2, self.probability), replace=False)
        return _normalised(_from_links(chosen // count, chosen % count, count))

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        return self.probability * count**2


@dataclasses.dataclass(frozen=True)
class Nearest(Wiring):
    """Bernard's type 2: a cell hears itself, and every cell that is closer than `radius`."""

    radius: float = 3.5

    kind: ClassVar[str] = "nearest"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("wiring.radius", self.radius, at_least=0)

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        targets, sources = self._neighbours(tissue).T
        return _normalised(_from_links(targets, sources, count))

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        tree = self._tree(tissue)
        return tree.count_neighbors(tree, self.radius)

    def _tree(self, tissue: Tissue | None) -> Any:
        return scipy.spatial.KDTree(require_tissue(tissue, f"wiring={self.kind}").positions)

    def _neighbours(self, tissue: Tissue | None) -> np.ndarray:
        tree = self._tree(tissue)
        pairs = tree.query_pairs(self.radius * WITHIN, output_type="ndarray")
        return np.concatenate([pairs, pairs[:, ::-1], np.arange(tree.n).repeat(2).reshape(-1, 2)])


@dataclasses.dataclass(frozen=True)
class CoreShell(Nearest):
    """Bernard's type 3: the core hears nothing, and projects to a shell of nearest neighbours.

    With the `probability`, a shell cell has one projection from a core cell of its own lobe, which
    makes up the share `projection` of its input. With `projection=None` it counts as one ordinary
    input; but that is too weak for light to entrain the shell.
    """

    probability: float = 0.5
    projection: float | None = 0.5

    kind: ClassVar[str] = "core_shell"
    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("wiring.probability", self.probability, at_least=0, at_most=1)
        if self.projection is not None:
            require_number("wiring.projection", self.projection, at_least=0, at_most=1)

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        core = require_core(tissue, "wiring=core_shell")
        left = require_tissue(tissue, "wiring=core_shell").positions[:, 0] < 0
        pairs = self._neighbours(tissue)
        pairs = pairs[~core[pairs].any(axis=1)]
        local = _from_links(pairs[:, 0], pairs[:, 1], count)

        chosen, sources = ~core & (random.random(count) < self.probability), np.full(count, -1)
        for lobe in (left, ~left):
            if (core & lobe).any():
                sources[lobe] = random.choice(np.flatnonzero(core & lobe), lobe.sum())
        chosen &= sources >= 0
        projections = _from_links(np.flatnonzero(chosen), sources[chosen], count)
        if self.projection is None:
            return _normalised(local + projections)
        rest = 1 - self.projection * chosen
        return _normalised(local).multiply(rest[:, None]) + self.projection * projections


@dataclasses.dataclass(frozen=True)
class Projecting(Nearest):
    """Type 3 as in Bernard's own programs. The core hears nothing, and the shell its neighbours.

    Those include core cells. In each lobe, as many shell cells as there are core cells are drawn,
    and each of them hears that whole core as well.
    """

    kind: ClassVar[str] = "projecting"
    random: ClassVar[bool] = True

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        core = require_core(tissue, "wiring=projecting")
        left, pairs = require_tissue(tissue, "").positions[:, 0] < 0, self._neighbours(tissue)
        found = [pairs[~core[pairs[:, 0]]]]
        for lobe in (left, ~left):
            sources, shell = np.flatnonzero(core & lobe), np.flatnonzero(~core & lobe)
            targets = random.choice(shell, min(sources.size, shell.size), replace=False)
            found.append(np.stack(np.meshgrid(targets, sources), axis=-1).reshape(-1, 2))
        targets, sources = np.unique(np.concatenate(found), axis=0).T
        return _normalised(_from_links(targets, sources, count))

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        return (
            super().most_links(count, tissue)
            + require_core(tissue, "wiring=projecting").sum() ** 2 / 2
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Custom(Wiring):
    """Your own square matrix, dense or sparse: `weights[i, j]` is how strongly j feeds i.

    With `normalise`, each row is divided by the sum of its magnitudes.
    """

    weights: Matrix
    _: dataclasses.KW_ONLY
    normalise: bool = True
    file: str | None = None
    """Where the weights came from, for the record."""

    kind: ClassVar[str] = "custom"

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = np.shape(self.weights)
        if len(shape) != 2 or shape[0] != shape[1] or np.iscomplexobj(self.weights):
            raise InputError(f"wiring needs a square matrix of real numbers, not one of {shape}.")
        object.__setattr__(self, "weights", scipy.sparse.coo_array(self.weights, dtype=float))
        if not np.isfinite(self.weights.data).all():
            raise InputError("wiring has a weight that is NaN or infinite; correct or remove it.")

    def links(self, count: int, tissue: Tissue | None, random: np.random.Generator) -> Matrix:
        if count < self.weights.shape[0]:
            raise InputError(
                f"The wiring has {self.weights.shape[0]} cells, and the network only {count}; "
                "leave out particles.count, or use a tissue that fits."
            )
        matrix = _from_links(self.weights.row, self.weights.col, count, self.weights.data)
        return _normalised(matrix) if self.normalise else matrix

    def most_links(self, count: int, tissue: Tissue | None) -> float:
        return self.weights.nnz

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"weights": f"{self.weights.nnz} links"}


KINDS: dict[str, type[Wiring]] = {
    wiring.kind: wiring
    for wiring in (AllToAll, Autocrine, Random, Nearest, CoreShell, Projecting, Custom)
}


def _from_links(targets: np.ndarray, sources: np.ndarray, count: int, weights: Any = 1.0) -> Matrix:
    values = np.broadcast_to(weights, targets.shape).astype(float)
    return scipy.sparse.csr_array((values, (targets, sources)), shape=(count, count))


def _normalised(matrix: Matrix) -> Matrix:
    totals = abs(matrix).sum(axis=1)
    return matrix.multiply(1 / np.where(totals > 0, totals, 1)[:, None])
