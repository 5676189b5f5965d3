"""The Kullback–Leibler divergence between a histogram and a density."""

from typing import NamedTuple

import numpy as np
import scipy


class Divergence(NamedTuple):
    value: float
    floor: float
    """What sampling error alone would give, on average, if the two laws were the same."""


def kl_divergence(
    sampled: np.ndarray, expected: np.ndarray, *, error: np.ndarray, least_mass: float
) -> Divergence:
    """Return the Kullback–Leibler divergence Σ p log(p/q) of two histograms, in nats.

    The masses `sampled` (p) and `expected` (q) are those of the same bins.

    An empty bin in p adds nothing. A nearly empty one in q would let a single cell swamp the sum,
    so neighbours are pooled until each holds `least_mass` of q. `error` is the standard error of p.
    """
    starts = _pools(expected, least_mass)
    p, q, variance = (np.add.reduceat(x, starts) for x in (sampled, expected, error**2))
    if not p.any():  # every cell has been absorbed
        return Divergence(np.nan, np.nan)
    p, q, variance = p / p.sum(), q / q.sum(), variance / p.sum() ** 2
    return Divergence(float(scipy.special.kl_div(p, q).sum()), float((variance / q).sum() / 2))


def _pools(masses: np.ndarray, least: float) -> list[int]:
    """Return where each pool of bins starts. Any left over at the end join the last pool."""
    starts, held = [0], 0.0
    for index, mass in enumerate(masses):
        held += mass
        if held >= least:
            starts.append(index + 1)
            held = 0.0
    return starts[:-1] or starts
