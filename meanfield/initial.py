"""Where cells start: laws for a model's `initial`, and starts from a whole density."""

from meanfield.models.initial import Mixture, Normal, Uniform
from meanfield.readers.starts import start_from

__all__ = ["Mixture", "Normal", "Uniform", "start_from"]
