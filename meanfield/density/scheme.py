"""The choice of numerical method."""

import dataclasses
from typing import Literal

from meanfield.density.reconstruction import RECONSTRUCTIONS
from meanfield.errors import require_choice


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scheme:
    """A positive, conservative finite-volume scheme. The defaults are the paper's Appendix C.

    Attributes:
        reconstruction: `"centred"` slopes with a minmod fallback, `"minmod"` in every cell, or
            first-order `"constant"`.
        diffusion: `"log"` adds −D ∂log ρ to the velocity; `"central"` adds −D ∂ρ to the flux.
    """

    reconstruction: Literal["centred", "minmod", "constant"] = "centred"
    diffusion: Literal["log", "central"] = "log"

    def __post_init__(self) -> None:
        require_choice("scheme.reconstruction", self.reconstruction, RECONSTRUCTIONS)
        require_choice("scheme.diffusion", self.diffusion, ("log", "central"))

    @classmethod
    def named(cls, name: str) -> "Scheme":
        require_choice("scheme", name, SCHEMES)
        return SCHEMES[name]

    @property
    def default_cells(self) -> int:
        return 48


SCHEMES = {"paper": Scheme()}
