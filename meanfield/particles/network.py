"""One network's equations on the device: its cells' own values, and their wiring."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime
from meanfield.core.shapes import PerCell, Scalar
from meanfield.equation.equation import DriftDiffusion, Equation
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.models.checks import check_functions, mean_counts, reading_local_fields
from meanfield.models.fields import Fields
from meanfield.particles.kernels import kernel_fields
from meanfield.particles.links import Links, as_runs, best_width, bundled
from meanfield.population import Fluctuation, Population
from meanfield.population.probing import stacked
from meanfield.population.roughness import Roughness, require_continuous
from meanfield.population.wiring import AllToAll, Matrix
from meanfield.terms import Ability, require

Replicas = Sequence[int] | np.ndarray

MANY_LINKS = 2**15


class Draw(NamedTuple):
    """What differs between replicas. In a batch, each array has a leading axis for them."""

    values: dict[str, PerCell]
    """Each cell's own value of some parameters."""
    links: Links | None

    @classmethod
    def of(cls, population: Population, replicas: Replicas, dtype: np.dtype) -> "Draw":
        values = {
            name: np.stack([population.values(name, replica) for replica in replicas])
            for name in population.laws
        }
        links = _links(population, replicas, dtype) if population.wiring.random else None
        return cls(runtime.on_device(values, dtype), links)


class Network(eqx.Module):
    """The equation of a finite population: who hears whom, and how its noise must be stepped."""

    equation: Equation
    links: Links | None = None
    """Who hears whom. With `None`, every cell hears all."""
    fluctuations: Mapping[str, Fluctuation] = eqx.field(default_factory=dict)
    common_noise: bool = eqx.field(static=True, default=False)
    rough: Roughness = eqx.field(static=True, default=Roughness())
    outliers: bool = eqx.field(static=True, default=False)
    """Whether a law has such tails that a few cells will go round a circle within any step."""
    crowded: tuple[int, ...] = eqx.field(static=True, default=())
    """The variables whose noise reads a field that differs from cell to cell."""
    present: PerCell | None = None
    """With exits, 1 for the cells that make the fields during this step, and 0 for the rest."""
    emitted: Mapping[str, PerCell] = eqx.field(default_factory=dict)
    """What each cell adds during this step to the fields that terms supply, by their names."""
    size: Scalar | None = None
    """The population's size over its first, if cells are born or die."""
    deaf: bool = eqx.field(static=True, default=False)
    """Whether derivatives take the fields as fixed, so that each cell's are its own."""

    @classmethod
    def of(cls, population: Population, dtype: np.dtype) -> "Network":
        """Build the part of a population's network that all its replicas share."""
        wiring = population.wiring
        dense = isinstance(wiring, AllToAll) and wiring.decay is None
        links = None if dense or wiring.random else _first(_links(population, [0], dtype))
        equation = dataclasses.replace(population.equation(), lit=population.lit())
        equation, fluctuations = runtime.on_device(
            (equation, dict(population.fluctuations or {})), dtype
        )
        (rough, _), outliers = population.rough_noise, population.has_outliers
        crowded = tuple(
            np.flatnonzero(reading_local_fields(population.model, "diffusion")).tolist()
        )
        return cls(equation, links, fluctuations, population.common_noise, rough, outliers, crowded)

    def stacked(self) -> "Network":
        """Return the network with its state in one array, if its model is large and allows that."""
        model = self.model if any(self.rough) else stacked(self.model)
        return dataclasses.replace(self, equation=dataclasses.replace(self.equation, form=model))

    @classmethod
    def first(cls, population: Population, dtype: np.dtype) -> "Network":
        """Return the network of the first replica."""
        return cls.of(population, dtype).drawn(_first(Draw.of(population, [0], dtype)))

    @property
    def model(self) -> Model:
        return self.equation.model

    @property
    def worth(self) -> Any:
        """The part of all cells at the start that these stand for."""
        return math.prod(x for x in (self.equation.share, self.size) if x is not None)

    def drawn(self, draw: Draw) -> "Network":
        """Return the network of one replica."""
        links = self.links if draw.links is None else draw.links
        equation = self.equation.heterogeneous(draw.values)
        return dataclasses.replace(self, equation=equation, links=links)

    def drift_diffusion(
        self, time: Scalar, cells: State, calculus: str = ""
    ) -> list[DriftDiffusion]:
        """Return each variable's drift and diffusion, in the field that the `cells` make."""
        now = self.equation.at(time)
        return now.drift_diffusion(cells, self.fields(now.model, cells), calculus)

    def each(
        self, function: Callable[..., Sequence], time: Scalar | None, cells: State, *more: Sequence
    ) -> list[Any]:
        """Return `function(network, cells, *more)`, which takes and gives lists by variable.

        Of several populations each has its turn, hearing the others as they are at the `time`.
        """
        return list(function(self, cells, *more))

    def diffusion_along(self, time: Scalar, cells: State, axis: int) -> Callable[[PerCell], Any]:
        """Return a variable's diffusion as a function of itself, all else as at the `cells`."""
        now = self.equation.at(time)
        field = self.fields(now.model, cells)
        return lambda x: (
            now.drift_diffusion([*cells[:axis], x, *cells[axis + 1 :]], field)[axis].diffusion
        )

    def fields(self, model: Model, cells: State) -> Fields:
        """Return what each cell hears.

        Delayed fields are left at 0, for the equation to fill in.
        """
        count, dtype, present = cells[0].shape[-1], cells[0].dtype, self.present

        def heard(signal: jax.Array) -> jax.Array:
            return signal.mean() if self.links is None else self.links.weighted_input(signal, count)

        signals = [jnp.asarray(signal, dtype) for signal in model.signal(cells)]
        signals = signals if present is None else [present * signal for signal in signals]
        found = [*map(heard, signals), *kernel_fields(model, cells, self.links, present)]
        if present is not None:  # means are over the cells that are left
            share = heard(present)
            found = [x * (heard(1 + 0 * present) / jnp.where(share > 0, share, 1)) for x in found]
        for place in model.parsed_processes.totals:
            found[place] *= self.worth * (1 if present is None else present.mean())
        found = jax.lax.stop_gradient(found) if self.deaf else found
        fields = model.named_fields(found + [jnp.zeros((), dtype)] * len(model.extra_fields))
        return fields.replaced({name: heard(values) for name, values in self.emitted.items()})


def require_particles(model: Model) -> None:
    """Refuse a model that cannot be run as particles."""
    check_functions(model)
    require_continuous(model)
    require(model, Ability.MOVE, "Particles cannot follow {}; use solve.")


def _links(population: Population, replicas: Replicas, dtype: np.dtype) -> Links:
    matrices = [population.matrix(replica) for replica in replicas]
    # Always the first replica's width, so that rounding does not depend on the batch.
    first = matrices[0] if replicas[0] == 0 else population.matrix(0)
    if (order := _order_for_runs(population, first)) is None:
        return bundled(matrices, best_width(first), dtype)
    runs = [as_runs(matrix, order) for matrix in matrices]
    width = best_width(runs[0] if replicas[0] == 0 else as_runs(first, order))
    orders = jax.device_put(np.tile(order.astype(np.int32), (len(runs), 1)))
    return bundled(runs, width, dtype)._replace(order=orders)


def _order_for_runs(population: Population, matrix: Matrix) -> np.ndarray | None:
    """Return an order of the cells in which the links make far fewer runs, if there is one.

    A kernel needs each link by itself, so then there is none.
    """
    model, tissue = population.model, population.anatomy
    if matrix.nnz < MANY_LINKS or mean_counts(model)[1]:
        return None
    order = np.arange(population.size) if tissue is None else np.lexsort(tissue.positions.T)
    return order if 2 * (as_runs(matrix, order).nnz + 2 * order.size) < matrix.nnz else None


def _first(batch: Any) -> Any:
    return jax.tree.map(lambda array: array[0], batch)
