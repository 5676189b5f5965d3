"""A density's equation and its discretisation, as a user describes them."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import numpy as np

from meanfield.backend import parallel, runtime
from meanfield.backend.programs import brief
from meanfield.core.refusals import require_kind
from meanfield.core.timeline import Schedule, Stops
from meanfield.density.coupled import CoupledFlow, Member
from meanfield.density.flow import Flow
from meanfield.density.methods import Method
from meanfield.density.nodes import Nodes, quadrature
from meanfield.density.requirements import require_density, walled_where_undefined
from meanfield.density.start import initial_density, nearness
from meanfield.density.stepping import State, Stepping
from meanfield.density.switching import SwitchingFlow
from meanfield.equation.equation import Equation
from meanfield.errors import InputError
from meanfield.mesh.grid import MAX_WITH_REMAP, MIN_CELLS, Grid
from meanfield.models import Model
from meanfield.models.assembly import about
from meanfield.models.common_form import in_common_form
from meanfield.models.fields import LocalDensity
from meanfield.population import Population
from meanfield.population.precision import require_precision
from meanfield.population.probing import has_small_jumps
from meanfield.population.switches import reads_time
from meanfield.storage import layout
from meanfield.terms import Ability, draws, require, special_terms

LANDING_ARRAYS = 8
"""The working arrays for each place in which a jump lands."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """A population with the grid and the method on which its density is to be solved."""

    population: Population
    grid: Grid
    """The grid, with the number of cells on every axis filled in."""
    scheme: Method

    def __post_init__(self) -> None:
        for light in (member.forcing.light for member in self.population.members):
            if light is not None and light.cells != "all":
                raise InputError(
                    f"light.cells={light.cells} needs single cells; "
                    "use simulate, or light.cells=all."
                )
        for name in (
            name for name, x in (self.population.fluctuations or {}).items() if not x.common
        ):
            raise InputError(
                f"fluctuations.{name} differs from cell to cell; "
                "use simulate, or give it common=true."
            )

    @classmethod
    def of(cls, population: Population, grid: Grid, scheme: Method | str) -> Self:
        """Return the problem that these arguments of `solve` describe."""
        require_kind("grid", grid, Grid, "mf.Grid(48)")
        method, size = Method.named(scheme), max(population.model.sizes)
        # Jumps pin the window to the whole range, of which the density may fill little.
        finer = {1: 2} if any(jump.axes for jump in population.model.parsed_processes.jumps) else {}
        grid = grid.for_model(
            population.model, lambda n: finer.get(n, 1) * method.default_cells(n), MAX_WITH_REMAP
        )
        if size > method.most_variables:
            raise InputError(
                f"scheme={method.name} takes {method.most_variables} variables at "
                f"most, and the model has {size}; use scheme=remap."
            )
        if grid.window not in method.windows:
            grid = dataclasses.replace(grid, window=method.windows[0])  # type: ignore[arg-type]
        for member in population.members:
            with about(member.name):
                require_density(member.model)
        method.require_able(population.model)
        return cls(population, grid, method)

    @functools.cached_property
    def members(self) -> list["Problem"]:
        """The problem of each of the model's populations; or else itself."""
        if not self.population.model.populations:
            return [self]
        own = zip(
            self.population.members, self.grid.split(self.population.model.sizes), strict=True
        )
        return [Problem(member, grid, self.scheme) for member, grid in own]

    @property
    def dimensions(self) -> int:
        """The most variables that any one density has."""
        return max(self.population.model.sizes)

    @property
    def size(self) -> int:
        """How many masses there are: the grid cells of all populations, at all nodes."""
        return sum(math.prod(each.grid.shape + each.nodes.shape) for each in self.members)

    @property
    def most_nodes(self) -> int:
        return max(member.nodes.weights.size for member in self.members)

    @property
    def tail(self) -> float:
        """The least mass that any population's window leaves out at an end."""
        return min(member.grid.tail_for(member.grid.shape) for member in self.members)

    @property
    def cells_in_words(self) -> str:
        shapes = (each.grid.shape + each.nodes.shape for each in self.members)
        return " + ".join(" × ".join(map(str, shape)) for shape in shapes)

    @functools.cached_property
    def nodes(self) -> Nodes:
        return quadrature(self.population.model, self.population.laws, self.grid)

    @functools.cached_property
    def model(self) -> Model:
        return walled_where_undefined(self.population.model)

    @property
    def equation(self) -> Equation:
        return self._equation(self.model)

    def _equation(self, model: Model) -> Equation:
        equation = self.population.equation(model).heterogeneous(self.nodes.values)
        weighed = model.parsed_processes.sources and self.nodes.shape
        return dataclasses.replace(
            equation,
            common_fluctuations=dict(self.population.fluctuations or {}),
            node_weights=self.nodes.weights if weighed else None,
            small_jumps=self.small_jumps,
        )

    @functools.cached_property
    def small_jumps(self) -> bool:
        population = self.population
        return not (population.laws or population.protocols) and has_small_jumps(population.model)

    def stops(self, schedule: Schedule) -> Stops:
        """Return where the steps land, which includes each kink of a common noise's path."""
        return self.population.stops(
            schedule, self.population.path_step(self.with_longest_step(schedule))
        )

    @property
    def save_size(self) -> int:
        """How many numbers one save's marginals hold."""
        shapes = [member.grid.shape for member in self.members]
        joints = sum(x[i] * x[j] for x in shapes for i, j in layout.pairs(len(x)))
        return 2 * sum(self.grid.shape) + joints

    @property
    def effort(self) -> str:
        """How hard XLA should optimise.

        This must not depend on the run's length, or a resumed run would round differently.
        """
        work = max(each.size * (each.landings or 1) for each in self.members)
        return "modest" if work <= self.scheme.small_grid else "full"

    @property
    def landings(self) -> int:
        """In how many places the mass of one grid cell lands after its jumps."""
        jumps = self.population.model.parsed_processes.jumps
        cells = 0 if self.small_jumps else max(self.grid.shape)
        return sum(draws.rule(jump, cells)[1].size for jump in jumps)

    def effort_for(self, steps: float) -> str:
        """Return the effort for a run that is never resumed, and takes up to so many `steps`."""
        most, work = self.scheme.brief_run
        most = min(most, work // max(each.landings or 1 for each in self.members) // self.size)
        return "least" if steps <= most else self.effort

    def with_longest_step(self, schedule: Schedule) -> Schedule:
        """Return the `schedule` with the method's own default for the longest step."""
        steps, population = self.scheme.fewest_steps, self.population
        if self.scheme.unforced_steps and not (population.light or reads_time(population.model)):
            steps = self.scheme.unforced_steps
        return dataclasses.replace(schedule, fewest_steps=steps)

    def regridded(self, **changes: Any) -> Self:
        return dataclasses.replace(self, grid=dataclasses.replace(self.grid, **changes))

    def start(
        self, max_step: float, dtype: np.dtype, devices: jax.sharding.Mesh | None = None
    ) -> tuple[Stepping, State]:
        """Return the flow and its first state, on the `devices`."""
        flow: Any
        if self.population.model.populations:
            flow, state, near = self._coupled(max_step, dtype)
        else:
            flow, state, near = self._alone(self.model, max_step, dtype, devices)
        if devices is None and min(map(np.min, jax.tree.leaves(near))) < 1:
            state = brief(type(flow).beside_exits)(flow, state, near)
        return flow, state

    def _coupled(self, max_step: float, dtype: np.dtype) -> tuple[CoupledFlow, State, Any]:
        """Return what `_alone` does, for several populations."""
        pinned = [
            {*x.forcing.parameters, *x.laws, *(x.fluctuations or ())}
            for x in self.population.members
        ]
        restated = in_common_form([member.model for member in self.members], pinned)
        members = [
            Member(*member._alone(form.model, max_step, dtype, None, self.dimensions), form)
            for member, form in zip(self.members, restated, strict=True)
        ]
        model = self.population.model
        equation = Equation(model, self.population.forcing, diverse=tuple(self.population.laws))
        kind = SwitchingFlow if model.parsed_processes.switches else CoupledFlow
        return kind.of(equation, self.grid, members, dtype)

    def _alone(
        self,
        model: Model,
        max_step: float,
        dtype: np.dtype,
        devices: jax.sharding.Mesh | None,
        dimensions: int = 0,
    ) -> tuple[Flow, State, np.ndarray]:
        """Return one `model`'s flow, its state, and the `nearness` of that to the exits."""
        flow = Flow.of(self._equation(model), max_step, self.grid, self.scheme, dimensions)
        flow, split = runtime.on_device(flow, dtype), parallel.sharding(devices, 0)
        # Where a start lies within its grid cell decides when it reaches an exit.
        centred = self.scheme.centres_start or bool(special_terms(model))
        reading = (self.scheme.from_averages, centred)
        density = initial_density(model, self.grid, dtype, self.nodes, split, *reading)
        near = nearness(model, self.grid).astype(dtype)
        if devices is None:
            return flow, brief(Flow.start)(flow, density), near
        whole = parallel.sharding(devices)
        places = jax.eval_shape(Flow.start, flow, density).places(split, whole)
        state = jax.jit(Flow.start, out_shardings=places)(flow, density)
        return parallel.put(flow, whole), state, near

    def require_runnable(
        self, dtype: np.dtype, *, devices: int = 1, saves: int = 1, snapshots: int = 0
    ) -> None:
        """Refuse what the precision, the devices or the memory cannot hold.

        `snapshots` are those that stay in memory.
        """
        shape, nodes = self.grid.shape, self.most_nodes
        cells = sum(math.prod(member.grid.shape) for member in self.members)
        local = self.population.model.extra_fields_of(LocalDensity)
        require_precision(self.population.model, dtype, densities=bool(local))
        if devices > 1 and self.population.model.populations:
            raise InputError(f"Populations run on one device, so devices={devices} must be 1.")
        if devices > 1 and not self.scheme.split_axes:
            raise InputError(f"This scheme runs on one device, so devices={devices} must be 1.")
        if devices > 1:
            require(self.population.model, Ability.SLABS, "A density with {} needs devices=1.")
        for count in shape[: self.scheme.split_axes]:
            parallel.require_even("grid.cells", count, devices, least=self.scheme.halo)
        on_cpu = runtime.device().platform == "cpu"
        arrays = self.scheme.working_arrays if on_cpu else self.scheme.gpu_arrays
        arrays += LANDING_ARRAYS * max(each.landings for each in self.members)
        cell_bytes = arrays * dtype.itemsize * nodes
        # The CPU devices of one host share its memory.
        free = runtime.device_memory() * (jax.process_count() if on_cpu else devices)
        largest = max(
            MIN_CELLS, int((0.9 * free / cell_bytes / len(self.members)) ** (1 / self.dimensions))
        )
        what = f"grid.cells={list(shape)}" + (f" at {nodes} nodes" if nodes > 1 else "")
        remedy = f"use grid.cells={largest} or fewer"
        runtime.require_memory(what, self.size * arrays * dtype.itemsize, remedy, free)
        if not on_cpu:  # the start, a checkpoint and a snapshot pass through the host
            copy = (cells + self.scheme.state_arrays * self.size) * dtype.itemsize
            remedy = "ask for more, as with hydra.launcher.mem_gb, or use fewer grid.cells"
            runtime.require_memory(f"The host's copy of {what}", copy / jax.process_count(), remedy)
        # Saves that stay in memory are copied once when they are joined.
        runtime.require_memory(
            f"A result of {saves:,} saves",
            2 * (saves * self.save_size + snapshots * cells) * dtype.itemsize,
            "raise time.save_every, or ask for fewer time.snapshots or grid.cells",
        )

    def describe(self) -> dict[str, Any]:
        """Return the problem as plain data, in the shape of its configuration."""
        return {
            "grid": dataclasses.asdict(self.grid) | {"tail": self.tail},
            "scheme": self.scheme.describe(),
            **self.population.describe(network=False),
        }
