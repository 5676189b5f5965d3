"""What one cell does. A model is written once, and every solver can run it."""

from meanfield.models.base import Model, Variable
from meanfield.models.bernard import Bernard
from meanfield.models.forcing import Protocol
from meanfield.models.gonze import Gonze
from meanfield.models.goodwin import Goodwin
from meanfield.models.initial import Gaussian, Law, Uniform
from meanfield.models.kuramoto import Kuramoto
from meanfield.models.light import Light
from meanfield.models.locke import Locke

BUILT_IN: dict[str, type[Model]] = {
    model.__name__.lower(): model for model in (Goodwin, Locke, Gonze, Bernard, Kuramoto)
}

__all__ = [
    "Bernard",
    "Gaussian",
    "Gonze",
    "Goodwin",
    "Kuramoto",
    "Law",
    "Light",
    "Locke",
    "Model",
    "Protocol",
    "Uniform",
    "Variable",
]
