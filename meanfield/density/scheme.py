"""The choice of numerical method."""

import dataclasses
from typing import Any, Literal

from meanfield.core.refusals import require_choice
from meanfield.density.integrators import INTEGRATORS
from meanfield.density.reconstruction import RECONSTRUCTIONS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scheme:
    """A positive, conservative finite-volume scheme. The defaults are the paper's Appendix C.

    Attributes:
        reconstruction: `"centred"` slopes with a minmod fallback, `"minmod"` in every cell,
            first-order `"constant"`, or `"fifth"`.
        diffusion: `"log"` adds −D ∂log ρ to the velocity; `"central"` adds −D ∂ρ to the flux.
        integrator: Third order in three stages, `"ssprk33"`, or in four, `"ssprk43"`.
        cap_fluxes: Whether to limit fluxes in the density's far tails, for longer steps.
    """

    reconstruction: Literal["centred", "minmod", "constant", "fifth"] = "centred"
    diffusion: Literal["log", "central"] = "log"
    integrator: Literal["ssprk33", "ssprk43"] = "ssprk33"
    cap_fluxes: bool = False

    def __post_init__(self) -> None:
        require_choice("scheme.reconstruction", self.reconstruction, RECONSTRUCTIONS)
        require_choice("scheme.diffusion", self.diffusion, ("log", "central"))
        require_choice("scheme.integrator", self.integrator, INTEGRATORS)

    @classmethod
    def named(cls, name: "str | Scheme", **changes: Any) -> "Scheme":
        """The scheme `"paper"` or `"fifth"`, or a given one, with any `changes`."""
        if not isinstance(name, Scheme):
            require_choice("scheme", name, SCHEMES)
        return dataclasses.replace(SCHEMES[name] if isinstance(name, str) else name, **changes)

    def default_cells(self, dimensions: int) -> int:
        return {1: 128, 2: 64, 3: 32 if self.reconstruction == "fifth" else 48}.get(dimensions, 24)


SCHEMES = {
    "paper": Scheme(),
    "fifth": Scheme(reconstruction="fifth", integrator="ssprk43", cap_fluxes=True),
}
