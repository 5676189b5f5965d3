"""Measures of a run's outcome. They take plain arrays, with time on the first axis."""

from meanfield.analysis.entrainment import days_to_reentrain, fourier_phase, spectral_amplification
from meanfield.analysis.periods import cell_periods, rhythm
from meanfield.analysis.synchrony import coherence, variance_ratio

__all__ = [
    "cell_periods",
    "coherence",
    "days_to_reentrain",
    "fourier_phase",
    "rhythm",
    "spectral_amplification",
    "variance_ratio",
]
