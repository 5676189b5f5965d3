"""Populations of one form, which a solver takes through `vmap` so that their code compiles once."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.equation.equation import Equation
from meanfield.models import Model, Populations
from meanfield.models.checks import mean_counts
from meanfield.models.common_form import Restated
from meanfield.models.fields import Flux

T = TypeVar("T")


class Group(eqx.Module):
    """Populations of one form. If there are several, each of their arrays has an axis for them."""

    flow: Any
    """What a solver knows of them. It holds one `Equation`."""
    numbers: tuple[int, ...] = eqx.field(static=True)
    """Which populations they are."""
    wiring: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)
    """For each, where the fields that it hears and that it makes are among those of all."""
    parameters: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True)
    """For each, the `flow`'s parameters with its own names for them."""

    @property
    def is_stacked(self) -> bool:
        return len(self.numbers) > 1

    @property
    def hears(self) -> np.ndarray:
        """The places of the fields that they hear, in the `field` of the whole model."""
        return stacked([np.array(places, int) for places, _ in self.wiring])

    @property
    def makes(self) -> np.ndarray:
        """The places of the fields that they have `emitted`."""
        return stacked([np.array(places, int) for _, places in self.wiring])

    def chosen(self, own: Sequence[Any]) -> Any:
        """Return one tree for the group, from each population's `own`."""
        return stacked([own[number] for number in self.numbers])

    def mapped(self, function: Callable[..., Any], *own: Any, axis: int = 0) -> Any:
        """Return `function(flow, *own)` for each population. They lie along an `axis`."""
        if not self.is_stacked:
            return function(self.flow, *own)
        return jax.vmap(function, (0, *[axis] * len(own)), axis)(self.flow, *own)

    def with_values(self, own: Sequence[Mapping[str, Any]]) -> "Group":
        """Return the group with each population's `own` values of some parameters."""

        def changed(equation: Equation) -> Equation:
            form, changes = equation.form, dict[str, Any]()
            for row, (number, names) in enumerate(zip(self.numbers, self.parameters, strict=True)):
                for name, source in (pair for pair in names if pair[1] in own[number]):
                    old = jnp.asarray(changes.get(name, form.parameters[name]))
                    changes[name] = old.at[row if self.is_stacked else ...].set(own[number][source])
            return dataclasses.replace(equation, form=form.with_values(changes))

        return with_equations(changed, self)


def grouped(
    model: Populations, flows: Sequence[Any], forms: Sequence[Restated], kinds: Sequence[Any]
) -> tuple[Group, ...]:
    """Group a `model`'s populations whose `flows` are alike in all but their numbers.

    Their `kinds` must be equal too.
    """
    alike, fields = collections.defaultdict(list), model.saved_fields()
    for number, (flow, kind) in enumerate(zip(flows, kinds, strict=True)):
        leaves, structure = jax.tree.flatten(flow)
        alike[kind, structure, *map(np.shape, leaves)].append(number)
    wiring = [
        (tuple(fields[name] for name in form.heard), tuple(places[i] for i in emitted(part.model)))
        for form, part, places in zip(forms, model.parts, model.joined.places, strict=True)
    ]
    return tuple(
        Group(
            stacked([flows[number] for number in numbers]),
            tuple(numbers),
            tuple(wiring[number] for number in numbers),
            tuple(forms[number].parameters for number in numbers),
        )
        for numbers in alike.values()
    )


def stacked(trees: Sequence[T]) -> T:
    """Return several trees as one with a leading axis. A single one stays as it is."""

    def stack(*leaves: Any) -> Any:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (jnp if traced else np).stack(leaves)

    return jax.tree.map(stack, *trees) if trees[1:] else trees[0]


def by_population(groups: Sequence[Group], found: Sequence[T], axis: int = 0) -> list[T]:
    """Return each population's part of what was `found` for each group, along an `axis`.

    An array without that axis is one that they share.
    """

    def part(tree: T, row: int) -> T:
        return jax.tree.map(
            lambda x: x[(slice(None),) * axis + (row,)] if x.ndim > axis else x, tree
        )

    own = {
        number: part(tree, row) if group.is_stacked else tree
        for group, tree in zip(groups, found, strict=True)
        for row, number in enumerate(group.numbers)
    }
    return [own[number] for number in sorted(own)]


def whole_field(model: Model, groups: Sequence[Group], made: Sequence[jax.Array]) -> jax.Array:
    """Return the means and fluxes that the groups have `made`, as a whole `model`'s `field`."""
    places = np.concatenate([group.makes.ravel() for group in groups])
    order = np.full(sum(mean_counts(model)) + len(model.extra_fields), places.size)
    order[places] = range(places.size)
    return jnp.concatenate([*map(jnp.ravel, made), jnp.zeros(1, made[0].dtype)])[order]


def with_parameters(
    model: Any, groups: Sequence[Group], values: Mapping[str, Any]
) -> tuple[Group, ...]:
    """Return the `groups` with other `values` of the whole `model`'s parameters."""
    own = [model.own_settings(population, values) for population in model.populations]
    return tuple(group.with_values(own) for group in groups)


def with_equations(change: Callable[[Equation], Equation], tree: T) -> T:
    """Return a `tree` with a `change` made to each `Equation` in it."""

    def is_equation(node: Any) -> bool:
        return isinstance(node, Equation)

    return jax.tree.map(lambda x: change(x) if is_equation(x) else x, tree, is_leaf=is_equation)


def flux_places(model: Model) -> list[int]:
    """Return where a model's own fluxes are in its `field`."""
    extras = enumerate(model.extra_fields, sum(mean_counts(model)))
    return [place for place, extra in extras if isinstance(extra, Flux)]


def emitted(model: Model) -> list[int]:
    """Return where its means and then its fluxes are in a model's `field`."""
    return [*range(mean_counts(model)[0]), *flux_places(model)]
