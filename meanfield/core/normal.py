"""The standard normal law. Importing SciPy's would take longer than a short run."""

import math
import statistics

import numpy as np
from numpy.typing import ArrayLike


def cdf(z: ArrayLike) -> np.ndarray:
    return np.vectorize(math.erfc, [float])(np.multiply(z, -math.sqrt(0.5))) / 2


def quantile(level: float) -> float:
    return statistics.NormalDist().inv_cdf(level) if level > 0 else -math.inf
