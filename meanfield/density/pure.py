"""The density solver as a pure function of the model's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.core import loops, runtime, timeline
from meanfield.core.refusals import require_choice
from meanfield.density import checks, observation, stepping
from meanfield.density.grid import Grid
from meanfield.density.problem import Problem
from meanfield.density.scheme import Scheme
from meanfield.density.start import initial_state
from meanfield.density.stepping import Interval, State
from meanfield.models import Model
from meanfield.models.checks import check_digits
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Forcing, Protocol
from meanfield.models.light import Light


class PureSolve(eqx.Module):
    """See `pure_solve`."""

    model: Model
    forcing: Forcing
    nodes: dict[str, jax.Array]
    start: State
    intervals: Interval
    """With a leading axis over the stops. The first has no length, and saves the start."""
    saved: np.ndarray
    grid: Grid = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    mode: str = eqx.field(static=True)

    def __call__(self, parameters: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        model = self.model.with_traced(parameters or {}, fixed=self.nodes)
        axis = model.readout_axis

        def to_stop(state: State, interval: Interval) -> tuple[State, dict[str, jax.Array]]:
            interval = interval._replace(forcing=self.forcing, nodes=self.nodes)
            state = loops.repeat(
                lambda now: (now.elapsed[0] < interval.length) & ~jnp.isnan(now.ceiling),
                lambda now: stepping.step(model, now, interval, grid=self.grid, scheme=self.scheme),
                state._replace(elapsed=jnp.zeros_like(state.elapsed)),
                self.mode,
            )
            seen = observation.moments(state, axis, model.variables[axis])
            seen["resolution"] = observation.resolution(jax.lax.stop_gradient(state))
            return state, jax.tree.map(
                lambda x: jnp.where(jnp.isnan(state.ceiling), jnp.nan, x), seen
            )

        series = loops.collect(to_stop, self.start, self.intervals, self.mode)
        series["time"] = jnp.asarray(self.intervals.start) + self.intervals.length
        return {name: values[self.saved] for name, values in series.items()}

    def warnings(self, series: Mapping[str, Any]) -> list[str]:
        """What `solve` would say of the grid, given the `series` that a call returned."""
        resolution = np.asarray(series["resolution"])
        return checks.coarse_grid(self.model, self.grid, self.scheme, resolution)


def pure_solve(
    model: Model,
    *,
    end: float = 96.0,
    save_every: float = 1.0,
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(),
    scheme: Scheme | str = "paper",
    mode: str = "reverse",
) -> PureSolve:
    """`solve` as a function that `jax.jit`, `jax.grad` and `jax.vmap` can transform.

    The function takes new values for some parameters, as in `run({"K": 0.4})`. It returns a
    dictionary of `time`, `mean`, `variance`, `readout` and the other small series of a result,
    which are NaN from where a run diverges. It works in JAX's default precision.

    Args:
        mode: `"reverse"` for `jax.grad`, which keeps a fixed number of densities however long the
            run; or `"forward"` for `jax.jvp` and `jax.jacfwd`, which suit a few parameters.
    """
    require_choice("mode", mode, loops.MODES)
    problem = Problem.of(
        model, grid=grid, scheme=scheme, light=light, protocols=protocols, diversity=diversity
    )
    forcing, nodes, dtype = problem.forcing, problem.nodes, runtime.default_dtype()
    check_digits(model, dtype)
    checks.require_room(problem.grid.shape, dtype, nodes=nodes.weights.size)
    stops = timeline.stops(timeline.save_times(end, save_every), forcing.switches(end))
    starts = np.append(0, stops.times[:-1])
    limits = np.full(starts.size, timeline.step_limit(end, max_step))
    return PureSolve(
        model=runtime.on_device(model, dtype),
        forcing=runtime.on_device(forcing, dtype),
        nodes=runtime.on_device(nodes.values, dtype),
        start=initial_state(model, problem.grid, dtype, nodes),
        intervals=runtime.on_device(Interval(starts, stops.times - starts, limits), dtype),
        saved=np.flatnonzero(stops.saved),
        grid=problem.grid,
        scheme=problem.scheme,
        mode=mode,
    )
