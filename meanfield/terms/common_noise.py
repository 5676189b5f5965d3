"""A noise that all cells share. A density is then conditional on its path, which the seed fixes.

Over a short stretch of time the path counts as straight, so the noise is one more drift, which
`Instant.drift_diffusion` adds. By Wong and Zakai's theorem that converges as the stretches shorten.
"""

import dataclasses

from meanfield.core.shapes import Flag
from meanfield.models.base import Model
from meanfield.terms.base import ON_A_GRID, Ability, FieldTerm
from meanfield.terms.jumps import is_bad
from meanfield.terms.operators import Stage


@dataclasses.dataclass(frozen=True)
class CommonNoise(FieldTerm):
    """A model's `common_diffusion`."""

    name, description, is_autonomous = "common_noise", "a common diffusion", False
    abilities = ON_A_GRID | Ability.MOVE

    def complaints(self, model: Model) -> list[str]:
        common = model.parsed_processes.common
        return [f"{each.formulas[0]} is negative or not finite for some cells" for each in common]

    def faults(self, stage: Stage) -> dict[str, Flag]:
        model = stage.now.model
        flags = (is_bad(stage.read(each.formulas[0])) for each in model.parsed_processes.common)
        return dict(zip(self.complaints(model), flags, strict=True))
