"""The step of several densities between which cells switch.

Half a step of switching comes before their own step, and half after it. What one population loses
another gains at once, so the books balance.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Masses, Scalar
from meanfield.core.timeline import Interval
from meanfield.density.controller import Attempt
from meanfield.density.coupled import CoupledFlow
from meanfield.density.fields import stage_of
from meanfield.density.flow import Flow
from meanfield.density.stepping import Prepared, State
from meanfield.terms import Stage
from meanfield.terms.jumps import fastest_switch, switching


class SwitchingFlow(CoupledFlow):
    """The flow of a `Populations` with jumps between them. Each of those is a group alone."""

    def prepared(self, state: State, interval: Interval) -> Prepared:
        time, own = state.elapsed[0] + interval.start, super().prepared
        step = own(state, interval)
        tolerance = self.method.coupling_error(max(self.equation.model.sizes))
        fastest = fastest_switch(self._stages(state, interval, time).values())

        def attempt(dt: Scalar) -> tuple[Attempt, State]:
            before, early = self._switched(state, interval, time, dt / 2)
            made, after = own(before, interval).attempt(dt)
            after, late = self._switched(after, interval, time + dt / 2, dt / 2)
            rate = jnp.maximum(made.cfl_rate, jnp.maximum(early, late) / 2)
            # The masses that a method remembers lack the switching, so no save may be passed over.
            made = made._replace(density=after.density, cfl_rate=rate, blend_rate=jnp.inf + 0 * dt)
            return made, after

        # Strang's splitting errs by about a twelfth of the cube of the rate times the step.
        rate = jnp.maximum(step.limits.rate, fastest / jnp.minimum(jnp.cbrt(12 * tolerance), 1))
        return step._replace(limits=step.limits._replace(rate=rate), attempt=attempt)

    @property
    def _linked(self) -> dict[str, int]:
        """The number of the group of each population that cells leave or join."""
        model: Any = self.equation.model
        names = [model.populations[group.numbers[0]] for group in self.groups]
        return {name: index for index, name in enumerate(names) if name in model.linked}

    def _stages(self, state: State, interval: Interval, time: Scalar) -> dict[str, Stage]:
        def stage(flow: Flow, own: State) -> Stage:
            return stage_of(flow.equation_for(own, interval).at(time), own.density)

        state = self._with_present(state, interval, time)[0]
        return {name: self._in_group(index, stage, state) for name, index in self._linked.items()}

    def _switched(
        self, state: State, interval: Interval, time: Scalar, dt: Scalar
    ) -> tuple[State, Scalar]:
        """Return the `state` after switching alone for `dt`, by Heun's method; and its top rate."""
        first = {name: state.density[index].masses for name, index in self._linked.items()}  # type: ignore[union-attr]

        def stage(masses: dict[str, Masses], share: Scalar) -> tuple[dict[str, Masses], Scalar]:
            stages = self._stages(self._with_masses(state, masses), interval, time + dt / 2)
            changes = switching(stages)
            moved = jax.tree.map(
                lambda a, b, c: a + share * (b + dt * c - a), first, masses, changes
            )
            return moved, fastest_switch(stages.values())

        masses, rates = lax.scan(stage, first, jnp.array([1, 0.5], dt.dtype))
        return self._with_masses(state, masses), rates.max()

    def _with_masses(self, state: State, masses: dict[str, Masses]) -> State:
        densities: Any = list(state.density)
        memories = list(state.memory)
        for name, index in self._linked.items():
            densities[index] = densities[index]._replace(masses=masses[name])
            memories[index] = self.method.refreshed(memories[index], densities[index])
        return state._replace(density=densities, memory=memories)
