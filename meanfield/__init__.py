"""Positive densities for large populations of noisy, coupled cells."""

from meanfield import models
from meanfield.density.grid import Grid
from meanfield.density.scheme import Scheme
from meanfield.density.solve import solve
from meanfield.errors import AccuracyWarning, DivergenceError, InputError, MeanfieldError
from meanfield.particles.simulate import simulate
from meanfield.result import Result, load
from meanfield.validation.compare import compare
from meanfield.validation.converge import converge

__all__ = [
    "AccuracyWarning",
    "DivergenceError",
    "Grid",
    "InputError",
    "MeanfieldError",
    "Result",
    "Scheme",
    "compare",
    "converge",
    "load",
    "models",
    "simulate",
    "solve",
]
