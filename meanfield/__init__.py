"""Positive densities for large populations of noisy, coupled cells."""

from meanfield import analysis, models
from meanfield.bifurcation.bifurcate import bifurcate
from meanfield.density.grid import Grid
from meanfield.density.pure import pure_solve
from meanfield.density.scheme import Scheme
from meanfield.density.solve import solve
from meanfield.errors import (
    AccuracyWarning,
    ConvergenceError,
    DivergenceError,
    InputError,
    MeanfieldError,
)
from meanfield.fitting.fit import fit
from meanfield.models import Light, Protocol, diversity
from meanfield.models.tissue import Tissue
from meanfield.particles import wiring
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.pure import pure_simulate
from meanfield.particles.simulate import simulate
from meanfield.result import Result, load
from meanfield.scanning import scan
from meanfield.storage.models import read_model, start_from
from meanfield.storage.networks import read_network
from meanfield.storage.tables import read_table
from meanfield.studies.reproduce import reproduce
from meanfield.validation.compare import compare
from meanfield.validation.converge import converge

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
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
    "bifurcate",
    "compare",
    "converge",
    "diversity",
    "fit",
    "load",
    "models",
    "pure_simulate",
    "pure_solve",
    "read_model",
    "read_network",
    "read_table",
    "reproduce",
    "scan",
    "simulate",
    "solve",
    "start_from",
    "wiring",
]
