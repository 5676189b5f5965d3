"""A population's equation, dX = f dt + √(2D) dW, for every solver that follows it."""

import dataclasses
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core.refusals import require_keys
from meanfield.core.shapes import Scalar
from meanfield.errors import InputError
from meanfield.models.base import Field, Model, State
from meanfield.population.diversity import TIME_SCALE
from meanfield.population.forcing import Forcing

CALCULI = {"ito": 0.0, "stratonovich": 0.5, "kinetic": 1.0}
"""Where in a step each reads the noise. With the kinetic drift f, the flux is fρ − D ∂ρ."""

LEAST_FACTOR = 0.05
"""The most that a fluctuation can shrink something that must stay positive."""


class Terms(NamedTuple):
    """One variable's f and D, in broadcast shape. Without noise there is no `diffusion`."""

    drift: jax.Array
    diffusion: jax.Array | None


class Equation(eqx.Module):
    """A model with all that acts on it: forcing, heterogeneity and fluctuations."""

    model: Model
    forcing: Forcing = eqx.field(default_factory=Forcing)
    lit: ArrayLike = 1.0
    """How much of the light each cell gets."""
    time_scale: jax.Array | None = None
    diverse: tuple[str, ...] = eqx.field(static=True, default=())
    """The parameters that have a value for each cell, or for each node of a density."""
    during: ArrayLike = 0.0
    """A time between the same two switches of the forcing as the present step."""
    fluctuations: Mapping[str, jax.Array] = eqx.field(default_factory=dict)
    """Each fluctuation's η over the present step."""

    def heterogeneous(self, values: Mapping[str, Any]) -> "Equation":
        """The equation of cells that have their own `values` of parameters or the time scale."""
        own = {name: value for name, value in values.items() if name != TIME_SCALE}
        model, time_scale = self.model.with_values(own), values.get(TIME_SCALE)
        return dataclasses.replace(self, model=model, time_scale=time_scale, diverse=tuple(own))

    def with_parameters(self, values: Mapping[str, Any]) -> "Equation":
        """The equation with a caller's `values`, which may be traced."""
        require_keys("", values, self.model.parameters, "parameter")
        for name in values.keys() & set(self.diverse):
            raise InputError(f"{name} is diverse, so it has no one value; vary its law with scan.")
        arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
        return dataclasses.replace(self, model=self.model.with_values(arrays))

    def over_step(self, during: ArrayLike, fluctuations: Mapping | None = None) -> "Equation":
        return dataclasses.replace(self, during=during, fluctuations=fluctuations or {})

    def at(self, time: Scalar) -> "Instant":
        model = self.forcing.apply(self.model, time, self.during, self.lit)
        factors = {name: self._factor(name, eta) for name, eta in self.fluctuations.items()}
        time_scale = factors.pop(TIME_SCALE, 1.0)
        time_scale = time_scale if self.time_scale is None else time_scale * self.time_scale
        model = model.with_values({name: model.parameters[name] * f for name, f in factors.items()})
        return Instant(model, self._inside(time), 1 / time_scale)

    def _inside(self, time: Scalar) -> Scalar:
        """The `time`, but for rounding. At a jump in the model, it is on the side of `during`."""
        time, during = jnp.asarray(time, float), jnp.asarray(self.during, float)
        most = 4 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(time), during)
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

    def terms(
        self, state: State, field: Field, calculus: str = "", axes: Iterable[int] | None = None
    ) -> list[Terms]:
        """The terms of all variables, or of those on some `axes`, for a method's `calculus`.

        By default that is the model's own. Between two that read the noise at the fractions a and b
        of a step, the Itô correction is f_b = f_a + (a − b) ∂D.
        """
        model, dtype = self.model, state[0].dtype
        correction = CALCULI[model.calculus] - CALCULI[calculus or model.calculus]
        drifts = model.drift(self.time, state, field)
        diffusions = model.diffusion(self.time, state, field)
        found = []
        for axis in range(len(state)) if axes is None else axes:
            drift, diffusion = jnp.asarray(drifts[axis], dtype), None
            if (given := diffusions[axis]) is not None:
                diffusion = jnp.asarray(given, dtype)
                if correction:
                    # A diffusion such as √x has no slope where it vanishes.
                    slope = jnp.where(diffusion > 0, self._slope(state, field, axis), 0)
                    drift += correction * slope
                diffusion = jnp.where(diffusion < 0, jnp.nan, diffusion) * self.pace
            found.append(Terms(drift * self.pace, diffusion))
        return found

    def noisy(self) -> tuple[bool, ...]:
        """Whether each variable has a diffusion."""
        return tuple(found is not None for found in self._diffusion_shapes(()))

    def multiplicative(self) -> tuple[bool, ...]:
        """Whether each variable's diffusion depends on that variable, as its shape shows."""
        size = len(self.model.variables)
        # Few diffusions vary at all, and then no variable need be tried alone.
        varying = [np.ndim(found) == 2 for found in self._diffusion_shapes(range(size))]
        return tuple(
            varying[i] and np.ndim(self._diffusion_shapes([i])[i]) == 2 for i in range(size)
        )

    def _diffusion_shapes(self, varied: Container[int]) -> Sequence[Any]:
        model, size = self.model, len(self.model.variables)

        def diffusions(line: jax.Array, point: jax.Array) -> Any:
            state = [line if i in varied else point for i in range(size)]
            return model.diffusion(self.time, state, model.lone_field([point] * size))

        kinds = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((2, 1), ()))
        return jax.eval_shape(diffusions, *kinds)

    def _slope(self, state: State, field: Field, axis: int) -> jax.Array:
        """∂D/∂x of one variable."""
        zero = jnp.zeros((), state[axis].dtype)

        def shifted(offset: Scalar) -> jax.Array:
            moved = [x + offset if i == axis else x for i, x in enumerate(state)]
            return jnp.asarray(self.model.diffusion(self.time, moved, field)[axis], zero.dtype)

        return jax.jvp(shifted, (zero,), (zero + 1,))[1]
