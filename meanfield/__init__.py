"""Positive densities for large populations of noisy, coupled cells."""

from meanfield import analysis, models
from meanfield.density.grid import Grid
from meanfield.density.scheme import Scheme
from meanfield.density.solve import solve
from meanfield.errors import AccuracyWarning, DivergenceError, InputError, MeanfieldError
from meanfield.models import Light, Protocol
from meanfield.particles import diversity, wiring
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.simulate import simulate
from meanfield.particles.tissue import Tissue
from meanfield.result import Result, load
from meanfield.storage.networks import read_network
from meanfield.validation.compare import compare
from meanfield.validation.converge import converge

__all__ = [
    "AccuracyWarning",
    "DivergenceError",
    "Fluctuation",
    "Grid",
    "InputError",
    "Light",
    "MeanfieldError",
    "Protocol",
    "Result",
    "Scheme",
    "Tissue",
    "analysis",
    "compare",
    "converge",
    "diversity",
    "load",
    "models",
    "read_network",
    "simulate",
    "solve",
    "wiring",
]
