"""The numerical methods for a density. Each enters its names in `METHODS` as it is imported."""

from collections.abc import Mapping
from typing import Any

from meanfield.density.methods.base import METHODS, Method
from meanfield.density.methods.explicit.scheme import Scheme
from meanfield.density.methods.implicit.scheme import Implicit
from meanfield.density.methods.remap.scheme import Remap

KINDS: dict[str, type[Method]] = {"explicit": Scheme, "remap": Remap, "implicit": Implicit}
"""Each kind of method, by the `method` key of a configuration. The first needs no such key."""

__all__ = ["KINDS", "METHODS", "Implicit", "Method", "Remap", "Scheme", "from_description"]


def from_description(description: Mapping[str, Any]) -> Method:
    """Return the method whose `describe` gave this `description`."""
    keys = dict(description)
    return KINDS[keys.pop("method", "explicit")](**keys)
