"""The numerical methods for a density. Each enters its names in `METHODS` as it is imported."""

from meanfield.density.methods.base import METHODS, Method
from meanfield.density.methods.explicit.scheme import Scheme

__all__ = ["METHODS", "Method", "Scheme"]
