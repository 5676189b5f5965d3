"""Taking pure runs through `vmap` together, in bursts between which a signal can stop them."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from meanfield.backend import runtime
from meanfield.backend.programs import Program, brief
from meanfield.density.pure import PureSolve
from meanfield.particles.pure import PureSimulate
from meanfield.runs.parts import Part, Parts, Task
from meanfield.runs.run import BURST_SECONDS
from meanfield.storage import checkpoints
from meanfield.storage.checkpoints import Checkpoint

Pure = PureSolve | PureSimulate
Series = dict[str, np.ndarray]


def batched(runs: Iterator[Pure]) -> Iterator[dict[int, Pure]]:
    """Group the runs, by their numbers. Those of one structure go together while they fit."""
    waiting: dict[Any, dict[int, Pure]] = defaultdict(dict)
    for index, run in enumerate(runs):
        leaves, structure = jax.tree.flatten(run)
        kind = (structure, *(np.shape(leaf) for leaf in leaves))
        waiting[kind][index] = run
        if (len(waiting[kind]) + 1) * run.size > runtime.batch_cells():
            yield waiting.pop(kind)
    yield from waiting.values()


class Batch:
    """Some `runs` of one structure, by their numbers, which go through `vmap` together."""

    def __init__(self, runs: Mapping[int, Pure]):
        first, *others = runs.values()
        self._numbers, self._stops = list(runs), first.stops[1].size
        # What the runs share stays unbatched. Above all the times, so that loops keep one counter.
        differs = jax.tree.map(
            lambda a, *rest: any(not np.array_equal(a, b) for b in rest), first, *others
        )
        own = jax.tree.map(
            lambda *each: np.stack(each), *(eqx.filter(r, differs) for r in runs.values())
        )
        self._runs = eqx.filter(first, differs, inverse=True), own
        self._program = Program(_through, effort=_effort(first, len(runs)), large=True)

    def prepared(self) -> tuple[Any, Callable]:
        """Return the first states, and the program that takes them through a span of stops."""
        states = Program(_first, effort="modest")(self._runs)
        return states, self._program.compiled(self._runs, states, np.zeros(2, np.int32))

    def series(self, parts: Parts, name: str) -> dict[int, Series]:
        """Return the series of each run. They are kept among the `parts`, under this `name`."""
        found = parts.stepped(name, self._numbers, self._loop)
        return {
            number: {key: values[row % len(values)] for key, values in found.items()}
            for row, number in enumerate(self._numbers)
        }

    def _loop(self, task: Task) -> Part:
        (states, through), rows, stop, count = self.prepared(), Series(), 0, 1
        if task.start:
            facts, arrays, _ = task.start
            states, stop = checkpoints.restored(states, arrays), facts["stop"]
            rows = {name: values[...] for name, values in arrays["rows"].items()}

        def state() -> Checkpoint:
            return Checkpoint(
                {"stop": stop}, checkpoints.named(states) | checkpoints.named({"rows": rows})
            )

        while stop < self._stops:
            span, clock = (
                np.array([stop, min(stop + count, self._stops)], np.int32),
                time.monotonic(),
            )
            states, table = through(self._runs, states, span)
            new, stop = np.s_[:, stop : span[1]], int(span[1])
            for name, values in jax.device_get(table).items():
                rows.setdefault(name, np.zeros_like(values))[new] = values[new]
            fitting = BURST_SECONDS * count / max(time.monotonic() - clock, 1e-9)
            count = max(1, int(min(fitting, 4 * count)))
            task.report(state)
        return jax.device_get(brief(_series)(self._runs, rows))


def _effort(run: Pure, count: int) -> str:
    """Return how hard to compile so many runs. A batch takes twice as long to compile as one."""
    small = run.flow.method.small_grid if isinstance(run, PureSolve) else 0
    return "modest" if run.size <= small and count * run.size <= 2 * small else "full"


def _first(runs: tuple[Pure, Pure]) -> Any:
    return _for_each(runs, lambda run: run.first())


def _through(runs: tuple[Pure, Pure], states: Any, span: jax.Array) -> Any:
    return _for_each(runs, lambda run, state: run.through(state, span), states)


def _series(runs: tuple[Pure, Pure], rows: Series) -> Any:
    return _for_each(runs, lambda run, rows: run.series(rows), rows)


def _for_each(runs: tuple[Pure, Pure], function: Callable, *batched: Any) -> Any:
    """Call a `function` on each run, given what they share and their own leaves. If they have none
    of those, the batch has one run, which is traced sooner without `vmap`.
    """
    shared, own = runs
    if jax.tree.leaves(own):
        return jax.vmap(lambda own, *rest: function(eqx.combine(shared, own), *rest))(own, *batched)
    found = function(shared, *jax.tree.map(lambda x: x[0], batched))
    return jax.tree.map(lambda x: x[None], found)
