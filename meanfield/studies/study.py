"""What a paper's module works with: runs that are kept, and the figures and claims it gathers."""

import dataclasses
import hashlib
import json
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from meanfield import sources
from meanfield.core.versions import versions
from meanfield.errors import DivergenceError
from meanfield.models import Model
from meanfield.runs.journal import EVERY
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result, load
from meanfield.storage import files

T = TypeVar("T")


class Seen(str):
    """A reason that comes from the study's own runs. Any other is shown as a conjecture."""


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    reproduced: bool
    reason: str
    """Why it does not reproduce; empty if it does."""
    test: str
    """What must hold for it to."""
    altered: str
    """What was changed from the paper. Such a row is shown apart, and is not in the totals."""

    @property
    def verdict(self) -> str:
        if self.altered:
            return "holds" if self.reproduced else "does not hold"
        return "reproduced" if self.reproduced else "not reproduced"


def total(claims: Iterable[Claim]) -> tuple[int, int]:
    """How many reproduce as the paper states them, and how many were tried so."""
    stated = [claim.reproduced for claim in claims if not claim.altered]
    return sum(stated), len(stated)


class Panel(NamedTuple):
    number: int | str
    caption: str
    figure: Figure


@dataclasses.dataclass
class Study:
    name: str
    title: str
    folder: Path
    full: bool
    progress: bool
    claims: list[Claim] = dataclasses.field(default_factory=list)
    figures: list[Panel] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    """The warnings of its runs."""
    runs: int = 0

    def pick(self, quick: T, full: T) -> T:
        return full if self.full else quick

    def run(
        self, name: str, command: Callable[..., Result], model: Model, **settings: Any
    ) -> Result:
        """The result of `command`: from the study's folder, if this code has finished it there.

        Of a run that diverges, it is what was saved until then.
        """
        code = [sources.digest() or uuid.uuid4().hex, versions()]
        described = json.dumps([code, command.__name__, model.describe(), settings], default=repr)
        folder = (
            self.folder / "runs" / f"{name}-{hashlib.sha256(described.encode()).hexdigest()[:8]}"
        )
        say = speaker(self.progress)
        finished = (folder / files.SUMMARY).exists()
        say(f"{self.name}: {name}{' (done before)' * finished}")
        if not finished:
            if command.__name__ in ("solve", "simulate"):  # a worker may be killed unwarned
                settings = settings | {"checkpoint_every": EVERY}
            if command.__name__ in ("solve", "simulate", "scan"):
                settings = {"estimate_error": False} | settings
            try:
                command(model, **settings, output=folder, overwrite=True, resume=True)
            except DivergenceError:
                say(f"{self.name}: {name} diverged")
        result = load(folder)
        self.notes += [f"{name}: {message}" for message in result.warnings]
        self.runs += 1
        return result

    def figure(
        self, number: int | str, caption: str, rows: int = 1, columns: int = 1, **options: Any
    ) -> Any:
        """The axes of a new figure, which stands for the one with this `number` in the paper."""
        figure = self.blank(number, caption)
        figure.set_size_inches(max(7, 1 + 3.4 * columns), 0.5 + 2.7 * rows)
        return figure.subplots(rows, columns, **options)

    def blank(self, number: int | str, caption: str) -> Figure:
        self.figures.append(Panel(number, caption, Figure()))
        return self.figures[-1].figure

    def claim(
        self,
        claim: str,
        *,
        paper: str,
        ours: str,
        test: str,
        holds: Any,
        reason: str = "",
        altered: str = "",
    ) -> None:
        """The `reason` is shown only if the claim fails."""
        reason = reason or self.pick("The quick setting is too coarse or too short.", "")
        if reason and not isinstance(reason, Seen):
            reason = f"Conjecture: {reason[0].lower()}{reason[1:]}"
        reason = "" if holds else str(reason) or "The reason is not known."
        self.claims.append(Claim(claim, paper, ours, bool(holds), reason, test, altered))

    def near(
        self,
        claim: str,
        paper: float,
        ours: Any,
        tolerance: float,
        reason: str = "",
        altered: str = "",
    ) -> None:
        """A claim that is a number, which ours must meet within the `tolerance`."""
        value = np.nan if ours is None else float(ours)
        self.claim(
            claim,
            paper=f"{paper:g}",
            ours=shown(value, 4),
            test=f"within {tolerance:g}",
            holds=abs(value - paper) <= tolerance,
            reason=reason,
            altered=altered,
        )


def shown(values: Any, digits: int = 3) -> str:
    numbers = np.ravel(np.array(values, float))
    return ", ".join(f"{x:.{digits}g}" if np.isfinite(x) else "none" for x in numbers)


def rising(values: ArrayLike) -> bool:
    return bool((np.diff(values) > 0).all())


def falling(values: ArrayLike) -> bool:
    return bool((np.diff(values) < 0).all())


def hopf(result: Result) -> float:
    """The first Hopf point of a bifurcation diagram, or NaN."""
    found = [c["value"] for c in result.summary["bifurcations"] if c["kind"] == "hopf"]
    return found[0] if found else np.nan
