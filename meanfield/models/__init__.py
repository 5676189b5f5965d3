"""What one cell does. A model is written once, and every solver can run it."""

from meanfield.models.base import Model, Variable
from meanfield.models.goodwin import Goodwin
from meanfield.models.initial import Gaussian, Law, Uniform

BUILT_IN: dict[str, type[Model]] = {"goodwin": Goodwin}

__all__ = ["Gaussian", "Goodwin", "Law", "Model", "Uniform", "Variable"]
