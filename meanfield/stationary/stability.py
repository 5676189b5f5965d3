"""Saying how much of the spectrum a claim of stability rests on."""

import math
from collections.abc import Iterable

from meanfield.numerics.eigenvalues import Spectrum


def limit_of(spectra: Iterable[Spectrum]) -> float | None:
    """Return the modulus up to which the stable `spectra` were searched, or `None` for no limit."""
    limit = min((each.searched for each in spectra if each.stable), default=math.inf)
    return float(f"{limit:.3g}") if math.isfinite(limit) else None


def partial_search(spectra: Iterable[Spectrum]) -> list[str]:
    """Return a warning if a mode that the search left out may grow, in any that seem stable."""
    if (limit := limit_of(each for each in spectra if each.doubtful)) is None:
        return []
    part = f"with |λ| under {limit:g}" if limit else "that the search could settle"
    return [
        f"`stable` rests on a part of the spectrum: the eigenvalues {part}. A mode outside that "
        "part may grow. Check with solve or simulate, started beside this state."
    ]
