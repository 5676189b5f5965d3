"""Positive densities for large populations of noisy, coupled cells."""

from meanfield import models
from meanfield.density.grid import Grid
from meanfield.density.scheme import Scheme
from meanfield.density.solve import solve
from meanfield.errors import AccuracyWarning, DivergenceError, InputError, MeanfieldError
from meanfield.result import Result, load

__all__ = [
    "AccuracyWarning",
    "DivergenceError",
    "Grid",
    "InputError",
    "MeanfieldError",
    "Result",
    "Scheme",
    "load",
    "models",
    "solve",
]
