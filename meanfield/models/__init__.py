"""What one cell does. A model is written once, and every solver can run it."""

from meanfield.models.base import Model, Variable
from meanfield.models.bernard import Bernard
from meanfield.models.boundaries import Absorbing, Reflecting, Reset
from meanfield.models.built_in import BUILT_IN as BUILT_IN
from meanfield.models.delay_cell import DelayCell
from meanfield.models.desai_zwanzig import DesaiZwanzig
from meanfield.models.equations import Equations
from meanfield.models.fields import Delay, Flux, LocalDensity
from meanfield.models.gonze import Gonze
from meanfield.models.goodwin import Goodwin
from meanfield.models.kuramoto import Kuramoto
from meanfield.models.leloup_goldbeter import LeloupGoldbeter
from meanfield.models.locke import Locke
from meanfield.models.populations import Populations

__all__ = [
    "Absorbing",
    "Bernard",
    "Delay",
    "DelayCell",
    "DesaiZwanzig",
    "Equations",
    "Flux",
    "Gonze",
    "Goodwin",
    "Kuramoto",
    "LeloupGoldbeter",
    "LocalDensity",
    "Locke",
    "Model",
    "Populations",
    "Reflecting",
    "Reset",
    "Variable",
]
