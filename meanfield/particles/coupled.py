"""The step of several populations of particles, which hear each other's fields.

One integrator moves all their cells together, so each of its stages hears the others' of the same
stage. The terms act on each population alone.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime
from meanfield.core.shapes import PerCell, Scalar
from meanfield.equation.equation import DriftDiffusion, Equation, Held
from meanfield.models import Model
from meanfield.models.base import State as Cells
from meanfield.models.common_form import in_common_form
from meanfield.particles import moves
from meanfield.particles.flow import Flow, Interval
from meanfield.particles.moves import State
from meanfield.particles.network import Draw, Network
from meanfield.particles.switching import switched
from meanfield.population import Population, groups
from meanfield.population.groups import Group
from meanfield.population.roughness import Roughness
from meanfield.terms import terms_of
from meanfield.terms.base import ParticleStep
from meanfield.terms.turnover import Turnover


def flow_of(
    population: Population, dtype: np.dtype, integrator: str, *, stack: bool = True, **settings: Any
) -> Flow:
    """Return the flow of a `population`, of one kind of cell or of several.

    With `stack`, a large model has its state in one array. The `settings` are `Flow`'s.
    """
    if not population.model.populations:
        network = Network.of(population, dtype)
        return Flow(
            network.stacked() if stack else network, population.size, integrator, **settings
        )
    members, model = population.members, population.model
    pinned = [{*x.forcing.parameters, *x.laws, *(x.fluctuations or ())} for x in members]
    forms = in_common_form([member.model for member in members], pinned)
    flows = [
        Flow(
            Network.of(dataclasses.replace(member, model=form.model), dtype),
            count,
            integrator,
            salt=np.uint32(number),
            **settings,
        )
        for number, (member, form, count) in enumerate(
            zip(members, forms, population.counts, strict=True)
        )
    ]
    flows = groups.with_equations(Equation.for_any_range, flows)
    kinds = [(x.name in model.linked and x.name, *x.laws) for x in members]  # type: ignore[attr-defined]
    alike = groups.grouped(model, flows, forms, kinds)  # type: ignore[arg-type]
    whole = Equation(model, population.forcing, diverse=tuple(population.laws))
    network = Network(runtime.on_device(whole.for_any_range_and_start(), dtype))
    return CoupledFlow(
        network, population.size, integrator, groups=jax.device_put(alike), **settings
    )


class CoupledFlow(Flow):
    """The flow of a `Populations`. Its state is a list, with a `State` for each group."""

    groups: tuple[Group, ...] = ()

    @property
    def fewest(self) -> int:
        return min(group.flow.count for group in self.groups)

    def drawn(self, draw: Draw) -> "CoupledFlow":
        model: Any = self.network.model
        own = [model.own_settings(population, draw.values) for population in model.populations]

        def drawn(group: Group) -> Group:
            values = group.chosen(own)
            return groups.with_equations(lambda equation: equation.heterogeneous(values), group)

        return dataclasses.replace(self, groups=tuple(map(drawn, self.groups)))

    def with_parameters(self, values: Mapping[str, Any]) -> "CoupledFlow":
        changed = groups.with_parameters(self.network.model, self.groups, values)
        return dataclasses.replace(super().with_parameters(values), groups=changed)

    def by_group(self, function: Callable[..., Any], *own: Any, axis: int = 0) -> list[Any]:
        parts = zip(self.groups, *own, strict=True)
        return [group.mapped(function, *given, axis=axis) for group, *given in parts]

    def by_population(self, found: Any, axis: int = 0) -> list[Any]:
        return groups.by_population(self.groups, found, axis)

    def start(self, key: jax.Array) -> Any:
        return self.by_group(lambda flow: flow.start(key))

    def step(self, state: Any, interval: Interval, index: jax.Array, key: jax.Array) -> Any:
        time, model = self.time_of(interval, index), self.network.model

        dt = jnp.asarray(interval.dt)

        def begun(flow: Flow, own: State) -> tuple[State, ParticleStep]:
            flow = dataclasses.replace(flow, halved=self.halved)
            own, step = flow.begun(own, interval, index, key)
            noise = [x if x is None else jnp.broadcast_to(x, flow.count) for x in step.noise]
            return own, step._replace(noise=noise)

        def before(flow: Flow, own: State, step: ParticleStep, heard: Any = None) -> tuple:
            step = step._replace(time=time, dt=dt).with_equation(heard=heard)
            return moves.before_move(own, step, flow.keys_of_terms(interval, index, key))

        def interrupted(_: Flow, own: State, step: ParticleStep, heard: Any) -> tuple:
            step = step._replace(time=time, dt=dt).with_equation(heard=heard)
            return moves.interrupted(own, step, self.method)

        def after(flow: Flow, own: State, step: ParticleStep) -> State:
            step = step._replace(time=time, dt=dt)
            return moves.after_move(own, step, flow.keys_of_terms(interval, index, key))

        # The terms say which cells are present and which have fired, and then they see the fields.
        state, steps = zip(*self.by_group(begun, state), strict=True)
        trials = [step for _, step in self.by_group(before, state, steps)]
        joint = JointNetwork(model, self.groups, [step.network for step in trials])
        heard = joint.heard(time, [step.cells for step in trials])
        state, steps = zip(*self.by_group(before, state, steps, heard), strict=True)

        state, steps = self._half_step(state, steps, first=True)
        joint = joint._replace(networks=[step.network for step in steps])
        start, noise = ([x for step in steps for x in getattr(step, k)] for k in ("start", "noise"))
        moved = self.method.move(joint, time, start, interval.dt, noise)
        ended: Any = [
            step._replace(cells=x) for step, x in zip(steps, joint.split(moved), strict=True)
        ]
        if model.parsed_processes.triggers:
            state, ended = zip(*self.by_group(interrupted, state, ended, heard), strict=True)
        return self.by_group(after, *self._half_step(state, ended, first=False))

    def _half_step(self, states: Any, steps: Any, *, first: bool) -> tuple[Any, Any]:
        """Do what `moves.half_step` does, with the jumps between populations outermost."""
        model: Any = self.network.model
        if not any(term.is_random for term in terms_of(model)):
            return states, steps
        if not first:
            joint = JointNetwork(model, self.groups, [step.network for step in steps])
            heard = joint.heard(jnp.max(steps[0].time + steps[0].dt), [x.cells for x in steps])
            steps = [x.with_equation(heard=own) for x, own in zip(steps, heard, strict=True)]
        elif model.linked:
            states, after = self._switched(states, steps)
            steps = [*map(moves.jumped, steps, after)]
        halved = self.by_group(lambda _, *own: moves.half_step(*own, first=first), states, steps)
        states, steps = zip(*halved, strict=True)
        return (states, steps) if first or not model.linked else self._switched(states, steps)

    def _switched(self, states: Any, steps: Any) -> tuple[list[State], list[ParticleStep]]:
        model: Any = self.network.model
        names = [model.populations[group.numbers[0]] for group in self.groups]
        places, states, steps = {x: names.index(x) for x in model.linked}, [*states], [*steps]
        sides = {name: (states[i].terms[Turnover.name], steps[i]) for name, i in places.items()}
        for name, (sized, step) in switched(sides).items():
            index = places[name]
            terms = states[index].terms | {Turnover.name: sized}
            states[index], steps[index] = states[index]._replace(terms=terms), step
        return states, steps


class JointNetwork(NamedTuple):
    """What an integrator needs of a `Network`, for several. Their variables make one list."""

    model: Model
    groups: Sequence[Group]
    networks: Sequence[Network]
    """One for each group."""

    @property
    def rough(self) -> Roughness:
        """Where the noise of any of them is not smooth."""
        parts = ("own", "borrowed", "jumping")
        axes: dict[str, Any] = {x: self._axes(operator.attrgetter(f"rough.{x}")) for x in parts}
        return Roughness(**axes)

    @property
    def crowded(self) -> tuple[int, ...]:
        return self._axes(lambda network: network.crowded)

    def drift_diffusion(
        self, time: Scalar, cells: Cells, calculus: str = ""
    ) -> list[DriftDiffusion]:
        def own(network: Network, cells: Cells) -> list[DriftDiffusion]:
            found = network.drift_diffusion(time, cells, calculus)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, cells[0].shape), found)

        return self.each(own, time, cells)

    def each(
        self, function: Callable[..., Sequence], time: Scalar | None, cells: Cells, *more: Sequence
    ) -> list[Any]:
        """Do what `Network.each` does."""

        def hearing(_: Flow, network: Network, heard: Held | None, *own: Any) -> Sequence:
            equation = dataclasses.replace(network.equation, heard=heard)
            return function(dataclasses.replace(network, equation=equation), *own)

        heard = [None] * len(self.groups) if time is None else self.heard(time, self.split(cells))
        parts = zip(
            self.groups, self.networks, heard, *map(self.split, (cells, *more)), strict=True
        )
        return [x for group, *own in parts for x in group.mapped(hearing, *own)]

    def heard(self, time: Scalar, cells: Sequence[Cells]) -> list[Held]:
        """Return what each group hears at a `time`, from the `cells` of each."""

        def made(_: Flow, network: Network, own: Cells) -> jax.Array:
            model = network.equation.at(time).model
            fields = list(network.fields(model, own).values())
            return jnp.array([fields[place] for place in groups.emitted(model)], own[0].dtype)

        parts = zip(self.groups, self.networks, cells, strict=True)
        field = groups.whole_field(self.model, self.groups, [g.mapped(made, *x) for g, *x in parts])
        return [Held(field[group.hears]) for group in self.groups]

    def split(self, by_variable: Sequence[PerCell | None]) -> list[Any]:
        """Return each group's part of a list."""
        return [list(by_variable[a:b]) for a, b in itertools.pairwise(self._starts)]

    @property
    def _starts(self) -> list[int]:
        return [*itertools.accumulate((len(x.model.names) for x in self.networks), initial=0)]

    def _axes(self, own: Callable[[Network], Sequence[int]]) -> tuple[int, ...]:
        parts = zip(self.networks, self._starts, strict=False)
        return tuple(start + axis for network, start in parts for axis in own(network))
