"""Keeping the parts of a command's work, so that `resume=true` need not do them again.

The command starts again from the top, and is handed each part that it asks for a second time. A
part that is a long loop also has a checkpoint while it lasts.
"""

import contextlib
import copy
import hashlib
import shutil
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from meanfield.runs.keeper import Keeper
from meanfield.storage import checkpoints, files
from meanfield.storage.checkpoints import Checkpoint

Part = dict[str, Any]
"""Arrays by name."""

QUICK = 0.02
"""Of parts that may be very many, those that take under so many seconds are not worth a file."""

SECONDS = "seconds taken"
"""The name under which a part's file holds the time that it took."""


class Task(NamedTuple):
    """A loop's link to its checkpoint."""

    start: Checkpoint | None
    """The state from which it goes on, if it has been begun before."""
    report: Callable[[Callable[[], Checkpoint]], None]
    """To be called often, with a function that gives the state. It may raise to stop the loop."""


class Parts:
    """The parts that are kept in `.parts`, within an `output` folder. Without one, none are."""

    def __init__(self, output: Path | None = None, keeper: Keeper | None = None):
        self.folder = output and output / files.PARTS
        self._keeper, self._about = keeper or Keeper(None, active=False), list[Any]()
        self._spared: list[float] = []

    def about(self, subject: Any) -> Self:
        """Return the same store, for parts that differ from all those about another `subject`."""
        other = copy.copy(self)
        other._about = [*self._about, subject]
        return other

    def clock(self) -> float:
        """Read a clock, in seconds, by which a part that was kept takes as long as it once did."""
        return time.perf_counter() + sum(self._spared)

    def kept(
        self, name: str, inputs: Any, compute: Callable[[], Part], least_seconds: float = 0.0
    ) -> Part:
        """Return `compute()`, or what it gave before for these `inputs`: see `digest`.

        It is kept only if it takes the `least_seconds`.
        """
        if (place := self._place(name, inputs)) is None:
            return compute()
        path, part = place.with_name(f"{place.name}.npz"), None
        with (
            contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
            path.open("rb") as file,
        ):
            part = dict(np.load(file))
        if self._all_see(part is not None) and part is not None:
            self._spared.append(float(part.pop(SECONDS, 0)))
            return part
        started, part = self.clock(), compute()
        if (seconds := self.clock() - started) >= least_seconds and self._keeper.writes:
            path.parent.mkdir(exist_ok=True)
            with files.replacing(path) as temporary, temporary.open("wb") as stream:
                np.savez(stream, **part, **{SECONDS: seconds})  # type: ignore[arg-type]
        return part

    def stepped(self, name: str, inputs: Any, loop: Callable[[Task], Part]) -> Part:
        """Do the same for a `loop`, which a signal stops only once it has written its state."""
        place, keeper = self._place(name, inputs), self._keeper

        def compute() -> Part:
            begun = place is not None and self._all_see(checkpoints.exists(place))
            with (
                checkpoints.opened(place) if place and begun else contextlib.nullcontext() as start
            ):

                def write(state: Callable[[], Checkpoint]) -> None:
                    if start:
                        start.close()  # Windows cannot replace a file that is open
                    if place:
                        checkpoints.write(place if keeper.writes else None, state())

                return loop(Task(start, lambda state: keeper.report(lambda: write(state))))

        with keeper:
            part = self.kept(name, inputs, compute, QUICK)
            if place and keeper.writes:
                shutil.rmtree(place, ignore_errors=True)
        keeper.deliver_late()
        return part

    def _place(self, name: str, inputs: Any) -> Path | None:
        inputs = [*self._about, inputs] if self._about else inputs
        return self.folder and self.folder / f"{name}-{digest(inputs)}"

    def _all_see(self, found: bool) -> bool:
        return not any(self._keeper.agreed(not found))


def digest(values: Any) -> str:
    """Return a name for some numbers, texts and arrays, or for lists and dictionaries of them."""
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, list | tuple):
        content = "".join(map(digest, values)).encode()
    else:
        content = b"" if values is None else np.asarray(values).tobytes()
    return hashlib.sha256(content).hexdigest()[:20]
