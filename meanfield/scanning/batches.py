"""Taking pure runs through `vmap` together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.density.pure import PureSolve
from meanfield.particles.pure import PureSimulate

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


def together(runs: Mapping[int, Pure]) -> dict[int, Series]:
    """Run a batch at once, and return the series of each of its runs."""
    first, *others = runs.values()
    program = Program(_call, effort=_effort(first, len(runs)))
    if not others:
        return dict.fromkeys(runs, jax.device_get(program(first, None)))
    # What the runs share stays unbatched. Above all the times, so that loops keep one counter.
    differs = jax.tree.map(
        lambda a, *rest: any(not np.array_equal(a, b) for b in rest), first, *others
    )
    own = jax.tree.map(
        lambda *each: np.stack(each), *(eqx.filter(r, differs) for r in runs.values())
    )
    if not jax.tree.leaves(own):
        return dict.fromkeys(runs, jax.device_get(program(first, None)))
    series = jax.device_get(program(eqx.filter(first, differs, inverse=True), own))
    return {index: {k: v[row] for k, v in series.items()} for row, index in enumerate(runs)}


def _effort(run: Pure, count: int) -> str:
    """Return how hard to compile so many runs. A batch takes twice as long to compile as one."""
    small = run.flow.method.small_grid if isinstance(run, PureSolve) else 0
    return "modest" if run.size <= small and count * run.size <= 2 * small else "full"


def _call(shared: Pure, own: Pure | None) -> dict[str, jax.Array]:
    return shared() if own is None else jax.vmap(lambda part: eqx.combine(shared, part)())(own)
