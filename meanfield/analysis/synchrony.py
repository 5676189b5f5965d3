"""How alike the cells of a network are."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from meanfield.analysis.periods import NOISE_FLOOR


class History(NamedTuple):
    """Welford's running moments over time of cells (… × cell), in NumPy or JAX arrays."""

    samples: Any
    mean: Any
    squares: Any
    """Each cell's summed squared deviation from its mean."""
    squares_of_mean: Any
    """The summed squared deviation of the mean over the cells, from its own mean over time."""

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: DTypeLike = float) -> Self:
        return cls(*(np.zeros(part, dtype) for part in ((), shape, shape, shape[:-1])))

    def extended(self, values: Any) -> "History":
        """Return the history with one more sample of each cell."""
        samples, gap = self.samples + 1, values - self.mean
        weight = self.samples / samples
        return History(
            samples,
            self.mean + gap / samples,
            self.squares + weight * gap**2,
            self.squares_of_mean + weight * gap.mean(axis=-1) ** 2,
        )

    def variance_ratio(self) -> Any:
        xp = self.squares.__array_namespace__()
        own, size = self.squares.mean(axis=-1), self.samples * (self.mean**2).mean(axis=-1)
        alive = 8 * own > NOISE_FLOOR**2 * size  # a sine's variance is its swing squared over 8
        return xp.where(alive, self.squares_of_mean / xp.where(alive, own, 1), xp.nan)


def variance_ratio(traces: ArrayLike) -> float:
    """Return R = Var_t(mean over cells) / mean over cells of Var_t(cell), from 0 to 1.

    The `traces` are by time and cell.

    It is 1 for cells in step and about 1/N for independent ones. It is NaN if the cells stand
    still, but can be high while they all decay together: read it with the amplitude.
    """
    values = np.asarray(traces, float)
    history = History.empty(values.shape[1:])
    for sample in values:
        history = history.extended(sample)
    return float(history.variance_ratio())


def coherence(mean: ArrayLike, variance: ArrayLike) -> float:
    """Return Komin's ρ = √⟨F² / mean Vᵢ²⟩, from the cells' `mean` F and `variance` by time.

    No mean is subtracted, so it stays close to 1, and is 1 for dead cells too.
    """
    square = np.asarray(mean, float) ** 2
    total = square + np.asarray(variance, float)
    return float(np.sqrt(np.divide(square, total, np.ones_like(total), where=total > 0).mean()))
