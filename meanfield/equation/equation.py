"""A population's equation, dX = f dt + √(2D) dW, for every solver that follows it."""

import dataclasses
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend.tracing import is_ours, with_fields
from meanfield.core.refusals import require_keys
from meanfield.core.shapes import Scalar
from meanfield.core.timeline import Switch
from meanfield.equation import paths
from meanfield.equation.forcing import Forcing
from meanfield.errors import InputError
from meanfield.formulas.expressions import Expression
from meanfield.formulas.functions import root
from meanfield.models.base import TIME_SCALE, Model, State
from meanfield.models.fields import Delay, Fields, Heard, LocalDensity
from meanfield.models.initial import Normal, Uniform
from meanfield.models.processes import Written
from meanfield.models.ranges import Ranges, ends_at, split_ranges, with_ranges

CALCULI = {"ito": 0.0, "stratonovich": 0.5, "kinetic": 1.0}
"""Where in a step each calculus reads the noise. The kinetic drift f has the flux fρ − D ∂ρ."""

_ACROSS = CALCULI | {"kinetic": 0.0}
"""The same for the noise that another variable shares. The kinetic form is only along each axis."""

EXTINCT = 1e-9
"""Between moving walls, a density stands still once no more than this share survives."""

LEAST_FACTOR = 0.05
"""The most that a fluctuation can shrink something that must stay positive."""


class DriftDiffusion(NamedTuple):
    """One variable's drift f and diffusion D, in broadcast shape. Without noise, D is `None`."""

    drift: jax.Array
    diffusion: jax.Array | None


class Recalled(NamedTuple):
    """A delayed value, as `known` + `weight` × the present value of what is delayed.

    The weight is 0 unless the lag is so short that it ends within the present step.
    """

    known: jax.Array
    weight: ArrayLike


class Past(Protocol):
    """A record of the earlier values of whatever a model delays."""

    def recall(self, model: Model, time: Scalar) -> dict[str, Recalled]:
        """Return the value of each of the model's delays at a `time`, by its name."""


class Hearing(Protocol):
    """What a population knows of the fields that others make."""

    def at(self, time: Scalar) -> jax.Array:
        """Return the value of each field that the model `hears`, at a `time`."""


class Held(NamedTuple):
    """A `Hearing` of fields that stay at these `values`."""

    values: jax.Array

    def at(self, time: Scalar) -> jax.Array:
        return self.values


class Equation(eqx.Module):
    """A model with all that acts on it: forcing, heterogeneity and fluctuations."""

    form: Model
    """The `model`, without those of its ends that are kept in `ranges`."""
    forcing: Forcing = eqx.field(default_factory=Forcing)
    lit: ArrayLike = 1.0
    """How much of the light each cell gets."""
    time_scale: jax.Array | None = None
    diverse: tuple[str, ...] = eqx.field(static=True, default=())
    """The parameters that have a value for each cell, or for each node of a density."""
    during: ArrayLike = 0.0
    """A time between the same two switches of the forcing as the present step."""
    reach: ArrayLike = 0.0
    """There is no switch nearer than this to `during`."""
    fluctuations: Mapping[str, jax.Array] = eqx.field(default_factory=dict)
    """Each fluctuation's η over the present step."""
    past: Past | None = None
    """What delays remember. Without it they give present values, as in a stationary state."""
    survival: Scalar | None = None
    """The share of the population that a density's masses stand for, if they sum to 1."""
    ranges: Ranges = eqx.field(default_factory=dict)
    """The ends that `for_any_range_and_start` has taken out of the `form`, to be traced."""
    heard: Hearing | None = None
    share: ArrayLike | None = None
    """Its population's part of all cells at the start, if it counts its size among several."""
    node_weights: ArrayLike | None = None
    """The share of the cells that each node of a density stands for, if newcomers need that."""
    seed: jax.Array | None = None
    """The halves of the seed that fixes the noises which all cells share, if there are any."""
    common_fluctuations: Mapping[str, Any] = eqx.field(default_factory=dict)
    """Those that act on a density."""
    common_speeds: jax.Array | None = None
    """The slope of each common diffusion's Brownian path, over the present stretch of time."""
    comoving: bool = eqx.field(static=True, default=False)
    """Whether drifts are relative to a grid that moves with the walls."""
    switch: Switch | None = None
    small_jumps: bool = eqx.field(static=True, default=False)
    """Whether a cell's possible landings lie so close together that a density needs few of them."""

    @property
    def model(self) -> Model:
        return with_ranges(self.form, self.ranges)

    def for_any_range_and_start(self) -> "Equation":
        """Return the equation in a form that needs no new compiling for other ranges or starts.

        Its ranges become data, and its initial laws are dropped. So it suits a program that is
        given its first state, and not one that draws it.
        """
        form, ranges = split_ranges(self.model)
        form = with_fields(form, initial={}) if is_ours(form) else form
        return dataclasses.replace(self, form=form, ranges=ranges)

    def for_any_range(self) -> "Equation":
        """Return the same for a program that draws its start, if the laws take traced ends."""
        if any(type(law) not in (Normal, Uniform) for law in self.form.initial.values()):
            return self
        form, ranges = split_ranges(self.model)
        return dataclasses.replace(self, form=form, ranges=ranges)

    def heterogeneous(self, values: Mapping[str, Any]) -> "Equation":
        """Return the equation of cells that have their own `values` of parameters or the time
        scale.
        """
        own = {name: value for name, value in values.items() if name != TIME_SCALE}
        form, time_scale = self.form.with_values(own), values.get(TIME_SCALE)
        return dataclasses.replace(self, form=form, time_scale=time_scale, diverse=tuple(own))

    def with_parameters(self, values: Mapping[str, Any]) -> "Equation":
        """Return the equation with a caller's `values`, which may be traced."""
        require_keys("", values, self.model.forceable, "parameter")
        if both := [name for name in values if {*self.model.targets(name)} & {*self.diverse}]:
            raise InputError(
                f"{both[0]} is diverse, so it has no one value; vary its law with scan."
            )
        arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
        return dataclasses.replace(self, form=self.form.with_values(arrays))

    def over_step(
        self,
        during: ArrayLike,
        fluctuations: Mapping | None = None,
        reach: ArrayLike = 0.0,
        switch: Switch | None = None,
    ) -> "Equation":
        """Return the equation over a step, with these `fluctuations`.

        The step lies in a stretch without switches, with this `reach` on each side of `during`.
        """
        return dataclasses.replace(
            self, during=during, reach=reach, fluctuations=fluctuations or {}, switch=switch
        )

    def along_paths(self, start: ArrayLike, length: ArrayLike) -> "Equation":
        """Return the equation over a stretch of time in which the common noises count as steady."""
        if self.seed is None:
            return self
        key, model = paths.first_key(self.seed), self.model
        times = jnp.asarray(start, float) + jnp.array([0, 0.5, 1], float) * length
        walks = [
            jax.vmap(paths.brownian, (None, 0))(
                paths.named(key, model.names[each.axis]), times[::2]
            )
            for each in model.parsed_processes.common
        ]
        rises = jnp.diff(jnp.array(walks, float).reshape(-1, 2))[:, 0]
        speeds = rises / jnp.where(jnp.greater(length, 0), length, 1)
        etas = {name: x.shared(key, name, times[1]) for name, x in self.common_fluctuations.items()}
        return dataclasses.replace(
            self, common_speeds=speeds, fluctuations={**self.fluctuations, **etas}
        )

    def at(self, time: Scalar) -> "Instant":
        """Return the equation at one `time`, with the forcing and the fluctuations in its
        parameters.
        """
        model = self.forcing.apply(self.model, time, self.during, self.lit)
        factors = {name: self._factor(name, eta) for name, eta in self.fluctuations.items()}
        time_scale = factors.pop(TIME_SCALE, 1.0)
        time_scale = time_scale if self.time_scale is None else time_scale * self.time_scale
        model = model.with_values({name: model.parameters[name] * f for name, f in factors.items()})
        recalled = None if self.past is None else self.past.recall(model, time)
        heard = None if self.heard is None else self.heard.at(time)
        now = Instant(model, self._inside(time), 1 / time_scale, recalled, self.survival, heard)
        now = now._replace(share=self.share, speeds=self.common_speeds, weights=self.node_weights)
        now = now._replace(small_jumps=self.small_jumps, switch=self.switch)
        return self._with_walls(now) if model.parsed_processes.ranges else now

    def _with_walls(self, now: "Instant") -> "Instant":
        """Return an instant with the ranges that its model has just then."""
        model = now.model
        ends, speeds = jax.jvp(lambda t: ends_at(model, t), (now.time,), (jnp.ones_like(now.time),))
        ranges = {model.names[axis]: (lower, upper) for axis, (lower, upper) in ends.items()}
        now = now._replace(model=with_ranges(model, ranges))
        if not self.comoving:
            return now
        # Between walls that close in, the steps would shorten for ever for the last few cells.
        alive = jnp.asarray(now.surviving > EXTINCT).astype(now.time.dtype)
        return now._replace(pace=now.pace * alive, walls={i: alive * x for i, x in speeds.items()})

    def longest(self, formulas: Sequence[Expression]) -> Scalar:
        """Return the most that any of these lags or refractory times can be, under any protocol."""
        protocols = self.forcing.protocols
        times = jnp.array([-1.0, *(t for p in protocols for t in p.switches)], float)

        def at(time: Scalar) -> jax.Array:
            model = self.forcing.apply(self.model, time, time)
            return jnp.array([jnp.max(model.value_of(formula)) for formula in formulas], float)

        return jax.lax.stop_gradient((jax.vmap(at)(times) if protocols else at(times[0])).max())

    def _inside(self, time: Scalar) -> Scalar:
        """Return the `time`, moved by its rounding towards `during` if it may be on a switch.

        At a jump in the model's formulas, that picks the side on which the step lies.
        """
        time, during = jnp.asarray(time, float), jnp.asarray(self.during, float)
        most = 4 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(time), during)
        most = jnp.clip(jnp.abs(during - time) - self.reach + most, 0, most)
        return time + jax.lax.stop_gradient(jnp.clip(during - time, -most, most))

    def _factor(self, name: str, eta: jax.Array) -> jax.Array:
        if name == TIME_SCALE or name in self.model.positive:
            return jnp.maximum(1 + eta, LEAST_FACTOR)
        return jnp.maximum(1 + eta, 0) if name in self.model.nonnegative else 1 + eta


class Instant(NamedTuple):
    """The equation at one `time`. Its `model` has the parameters of that moment."""

    model: Model
    time: Scalar
    pace: ArrayLike
    """The inverse of the time scale, which multiplies drift and diffusion alike."""
    recalled: Mapping[str, Recalled] | None = None
    survival: Scalar | None = None
    heard: jax.Array | None = None
    """The value of each field that the model `hears` from other populations."""
    share: ArrayLike | None = None
    speeds: jax.Array | None = None
    """The `Equation.common_speeds`."""
    weights: ArrayLike | None = None
    walls: Mapping[int, jax.Array] | None = None
    """By axis, the speeds of the two ends, if the grid moves with them."""
    small_jumps: bool = False
    switch: Switch | None = None

    @property
    def portion(self) -> Any:
        """The population's part of all cells at the start."""
        return 1.0 if self.share is None else self.share

    @property
    def worth(self) -> Any:
        """The part of all cells at the start that a mass of 1 stands for."""
        return self.portion * self.surviving

    @property
    def node_weights(self) -> Any:
        return 1.0 if self.weights is None else self.weights

    def reader(self, state: State, fields: Fields) -> Callable[..., jax.Array]:
        """Return a function that gives the value of a formula of the model's processes."""
        field = self.with_delays(state, fields)

        def read(formula: Written, drawn: Mapping | None = None) -> jax.Array:
            value = self._value(lambda t: self.model.process_value(formula, t, state, field, drawn))
            return jnp.asarray(value, state[0].dtype)

        return read

    def _value(self, function: Callable[[Scalar], Any]) -> Any:
        """Return a `function` of the time, with the derivative that a moving `switch` gives it."""
        if (switch := self.switch) is None:
            return function(self.time)
        sides = jax.tree.map(
            lambda x: jnp.asarray(x, float), (function(self.time), function(switch.before))
        )
        return jax.tree.map(lambda now, before: now + switch.weight * (before - now), *sides)

    def read(self, formula: Written, state: State, fields: Fields) -> jax.Array:
        return self.reader(state, fields)(formula)

    @property
    def surviving(self) -> Scalar | float:
        return 1.0 if self.survival is None else self.survival

    def drift_diffusion(
        self, state: State, fields: Fields, calculus: str = "", axes: Iterable[int] | None = None
    ) -> list[DriftDiffusion]:
        """Return the drift and diffusion of all variables, or of those on some `axes`, in a
        method's `calculus`.

        By default that is the model's own. Between two that read the noise at the fractions a and b
        of a step, the Itô correction is f_b = f_a + (a − b) ∂D.
        """
        model, dtype, field = self.model, state[0].dtype, self.with_delays(state, fields)
        correction = CALCULI[model.calculus] - CALCULI[calculus or model.calculus]
        across = _ACROSS[model.calculus] - _ACROSS[calculus or model.calculus]
        drifts = self._value(lambda time: model.drift(time, state, field))
        diffusions = self._value(lambda time: model.diffusion(time, state, field))
        found = []
        for axis in range(len(state)) if axes is None else axes:
            drift, diffusion = jnp.asarray(drifts[axis], dtype), None
            if (given := diffusions[axis]) is not None:
                diffusion = jnp.asarray(given, dtype)
                if correction:
                    # A diffusion such as √x has no slope where it vanishes.
                    slope = jnp.where(diffusion > 0, self._slope(state, field, axis, axis), 0)
                    drift += correction * slope
                if across and model.noise_correlations:
                    drift += across * self._cross_slopes(state, field, diffusions, axis)
                diffusion = jnp.where(diffusion < 0, jnp.nan, diffusion) * self.pace
            drift *= self.pace
            for more in self._carried(state, axis):
                drift += more
            found.append(DriftDiffusion(drift, diffusion))
        return found

    def _carried(self, state: State, axis: int) -> Iterator[jax.Array]:
        """Yield what a common noise and the walls' own motion add to the drift on an `axis`."""
        model, x = self.model, state[axis]
        for number, each in enumerate(() if self.speeds is None else model.parsed_processes.common):
            if each.axis != axis:
                continue

            def diffusion(shift: Scalar, formula: Written = each.formulas[0]) -> jax.Array:
                moved = [*state[:axis], x + shift, *state[axis + 1 :]]
                value = model.process_value(formula, self.time, moved, ())
                return jnp.asarray(value, x.dtype) * self.pace

            D, slope = jax.jvp(diffusion, (jnp.zeros((), x.dtype),), (jnp.ones((), x.dtype),))
            yield jnp.where(D < 0, jnp.nan, root(2 * D)) * self.speeds[number]  # type: ignore[index]
            # A straight path is read in Stratonovich's sense.
            yield (CALCULI[model.calculus] - CALCULI["stratonovich"]) * jnp.where(D > 0, slope, 0)
        if self.walls and axis in self.walls:
            (lower, upper), variable = self.walls[axis], model.variables[axis]
            yield -lower - (upper - lower) * (x - variable.lower) / variable.length

    def hearing(self, fields: Fields) -> Fields:
        """Return the `fields` with those that other populations make at this instant."""
        if self.heard is None:
            return fields
        names = self.model.extra_fields_of(Heard)
        return fields.replaced(dict(zip(names, self.heard, strict=True)))

    def with_delays(self, state: State, fields: Fields) -> list[jax.Array]:
        """Return the list that the model's functions take, with the delayed fields filled in."""
        fields = self.hearing(fields)
        delayed, present = {}, list(fields.values())
        for name, delay in self.model.extra_fields_of(Delay).items():
            delayed[name] = self.model.undelayed(delay.source, state, present)
            if self.recalled:
                known, weight = self.recalled[name]
                delayed[name] = known + weight * delayed[name]
        return list(fields.replaced(delayed).values())

    def noisy(self) -> tuple[bool, ...]:
        """Whether each variable has a diffusion."""
        return tuple(found is not None for found in self._diffusion_shapes(()))

    def multiplicative(self) -> tuple[bool, ...]:
        """Whether each variable's diffusion depends on that variable, if only through a field."""
        return tuple(self.noise_dependence().diagonal().tolist())

    def noise_dependence(self) -> np.ndarray:
        """Return whether each variable's diffusion, by row, depends on each variable, by column."""
        size = len(self.model.variables)
        # Few diffusions vary at all, and then no variable need be tried alone.
        if all(np.ndim(found) < 2 for found in self._diffusion_shapes(range(size))):
            return np.zeros((size, size), bool)
        return np.array(
            [[np.ndim(x) == 2 for x in self._diffusion_shapes([i])] for i in range(size)]
        ).T

    def _diffusion_shapes(self, varied: Container[int]) -> Sequence[Any]:
        model, size = self.model, len(self.model.variables)

        def diffusions(line: jax.Array, point: jax.Array) -> Any:
            state = [line if i in varied else point for i in range(size)]
            field, kernels = model.lone_field([point] * size), model.wrapped_kernels(state)
            first = len(field) - len(model.extra_fields) - len(kernels)
            field[first : first + len(kernels)] = kernels
            local = dict.fromkeys(model.extra_fields_of(LocalDensity), sum(state, point))
            fields = model.named_fields(field).replaced(local)
            return model.diffusion(self.time, state, list(fields.values()))

        kinds = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((2, 1), ()))
        return jax.eval_shape(diffusions, *kinds)

    def _slope(self, state: State, field: Sequence, axis: int, along: int) -> jax.Array:
        """Return the slope of the diffusion on one `axis`, `along` that or another."""
        zero = jnp.zeros((), state[axis].dtype)

        def shifted(offset: Scalar) -> jax.Array:
            moved = [x + offset if i == along else x for i, x in enumerate(state)]
            return jnp.asarray(self.model.diffusion(self.time, moved, field)[axis], zero.dtype)

        return jax.jvp(shifted, (zero,), (zero + 1,))[1]

    def _cross_slopes(self, state: State, field: Sequence, diffusions: Any, axis: int) -> ArrayLike:
        """Return Σⱼ cᵢⱼ √(Dⱼ/Dᵢ) ∂ⱼDᵢ, which correlated noise adds to the Itô correction."""
        found, own = [], diffusions[axis]
        for pair, correlation in self.model.correlation_values().items():
            for other in set(pair) - {axis} if axis in pair else ():
                ratio = root(jnp.asarray(diffusions[other] / jnp.where(own > 0, own, 1)))
                slope = jnp.where(own > 0, self._slope(state, field, axis, other), 0)
                found.append(correlation * ratio * slope)
        return sum(found, 0.0)
