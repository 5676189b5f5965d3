"""The settings that say what is being simulated, whichever solver does it."""

import dataclasses
import functools
import itertools
import math
import numbers
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.backend import runtime, tracing
from meanfield.core.refusals import (
    require_choice,
    require_count,
    require_keys,
    require_kind,
    require_number,
)
from meanfield.core.timeline import MAX_SAVES, Schedule, Stops
from meanfield.equation import paths
from meanfield.equation.equation import Equation
from meanfield.equation.forcing import Forcing, Protocol
from meanfield.equation.light import Light
from meanfield.errors import InputError
from meanfield.models import Model, Populations
from meanfield.models.assembly import about
from meanfield.population.diversity import (
    TIME_SCALE,
    Cauchy,
    Diversity,
    Setting,
    Values,
    admissible,
    check_names,
)
from meanfield.population.fluctuation import Fluctuation
from meanfield.population.probing import process_rate, scattered_rates
from meanfield.population.roughness import Roughness, rough_noise
from meanfield.population.switches import reads_time, switch_times
from meanfield.population.time_scales import PROBES, Samples
from meanfield.population.tissue import Tissue, require_core
from meanfield.population.walls import closing_time
from meanfield.population.wiring import AllToAll, Custom, Matrix, Wiring

DEFAULT_COUNT = 10_000
LINK_BYTES = 100
"""What one link costs at the peak of building it."""

PATH_TURN = 0.02
"""A density takes a common noise's path as straight for this share of the model's time scale."""

STRONG = 0.1
"""A fluctuation with a larger deviation than this is followed more closely, in proportion."""

LEAST_STEP = 4
"""A step that follows a change in time must be so many units of the time's rounding."""


class Part(NamedTuple):
    """A population's place among several."""

    number: int
    name: str
    share: float


@dataclasses.dataclass(frozen=True)
class Population:
    """The arguments of `simulate` that have these names. A density uses the first four."""

    model: Model
    light: Light | None = None
    protocols: Sequence[Protocol] = ()
    diversity: Mapping[str, Diversity] | None = None
    count: int | None = None
    seed: int = 0
    tissue: Tissue | str | None = None
    wiring: Wiring = AllToAll()
    fluctuations: Mapping[str, Fluctuation] | None = None
    common_noise: bool = False
    part: "Part | None" = None
    """Which of several populations it is, if it is one of another's `members`."""
    divided: bool = True
    """Whether several populations divide the `count` by their shares, or each have all of it."""

    def __post_init__(self) -> None:
        require_kind("model", self.model, Model, "mf.models.Goodwin() or mf.read_model(FILE)")
        require_kind("wiring", self.wiring, Wiring, "mf.wiring.Nearest()")
        require_kind("tissue", self.tissue, Tissue | str | None, '"slice" or mf.Tissue(positions)')
        require_count("seed", self.seed, at_least=0, at_most=2**32 - 1)
        for key in ("diversity", "fluctuations"):
            object.__setattr__(self, key, _dotted(self.model, getattr(self, key)))
        check_names(self.model, self.diversity or {})
        require_keys("fluctuations.", self.fluctuations or {}, self.model.scalable, "parameter")
        for name, fluctuation in (self.fluctuations or {}).items():
            key = f"fluctuations.{name}"
            require_kind(key, fluctuation, Fluctuation, "mf.Fluctuation(0.03, 12)")
            require_number(f"{key}.sd", fluctuation.sd, at_least=0)
            require_number(f"{key}.correlation_time", fluctuation.correlation_time, above=0)
            require_choice(f"{key}.common", fluctuation.common, (True, False))
        if self.model.populations:
            self._check_members()
        else:
            self._check_durations()
            self._check_processes()
        if self.model.hears and self.part is None:
            raise InputError(
                f"The model reads {self.model.hears[0].name}, which another population makes; "
                "run the populations together."
            )

    def _check_members(self) -> None:
        """Refuse what several populations cannot have, and then what any one of them cannot."""
        given = {"tissue": self.tissue, "wiring": self.wiring != AllToAll()}
        for key in (key for key, value in given.items() if value):
            raise InputError(
                f"{key} is for a model of one population, since several hear each other only "
                "through their fields; leave it out."
            )
        if self.common_noise and len(self.model.sizes) > 1:
            raise InputError(
                "common_noise would span several populations; give them a common_diffusion instead."
            )
        diverse = {name.partition(".")[0] for name in self.laws}
        for name in sorted(diverse.intersection(self.model.linked)):  # type: ignore[attr-defined]
            raise InputError(
                f"Cells switch to or from {name}, so it cannot have diversity; leave that out."
            )
        self.members  # noqa: B018

    @functools.cached_property
    def members(self) -> list["Population"]:
        """Each of the model's populations, with the settings that act on it; or else itself."""
        if not isinstance(model := self.model, Populations):
            return [self]
        counts = [None] * len(model.shares) if self.count is None else self.counts
        found = []
        for number, (name, member) in enumerate(model.members.items()):
            forcing = self.forcing.within(model, name)
            with about(name):
                own = dataclasses.replace(
                    self,
                    model=member,
                    light=forcing.light,
                    protocols=forcing.protocols,
                    diversity=model.own_settings(name, self.diversity or {}),
                    fluctuations=model.own_settings(name, self.fluctuations or {}),
                    count=counts[number],
                    part=Part(number, name, model.shares[number]),
                )
            found.append(own)
        return found

    @property
    def name(self) -> str:
        """That of its `part`, if it is one."""
        return self.part.name if self.part else ""

    @property
    def counts(self) -> list[int]:
        """The cells in each population, as near to its share as whole numbers can be."""
        if not self.divided:
            return [self.size] * len(self.model.sizes)
        shares = np.array(self.model.shares if isinstance(self.model, Populations) else [1.0])
        if isinstance(self.model, Populations) and self.model.linked:  # their sizes will change
            linked = np.isin(self.model.populations, self.model.linked)
            shares[linked] = shares[linked].mean()
        counts = np.floor(shares * self.size).astype(int)
        counts[
            np.argsort(counts - shares * self.size, kind="stable")[: self.size - counts.sum()]
        ] += 1
        if not counts.all():
            raise InputError(
                f"particles.count={self.size} leaves no cell for "
                f"{self.model.populations[counts.argmin()]}; "
                f"use {math.ceil(1 / shares.min())} or more."
            )
        return counts.tolist()

    def _check_processes(self) -> None:
        """Refuse a jump to nowhere, and anything but the time that would move a range."""
        own = self.model.parsed_processes
        for jump in own.switches if self.part is None else ():
            raise InputError(f"A jump leads to {jump.to}, but the model has no such population.")
        varying = [*self.forcing.parameters, *self.laws, *(self.fluctuations or ())]
        for name in (name for name in varying if own.ranges and name != TIME_SCALE):
            marked = self.model.with_values({name: np.zeros(2)})
            for end in (end for each in own.ranges for end in each.formulas):
                if np.ndim(marked.process_value(end, 0.0, (), ())):
                    raise InputError(
                        f"{name} sets {end.key}, so no light, protocol, diversity or fluctuation "
                        "can vary it; write that range as a formula of t."
                    )

    def _check_durations(self) -> None:
        """Refuse light or fluctuations on a lag or a refractory time, and a protocol that spoils
        one.
        """
        if not (formulas := self.model.durations()) and not self.model.noise_correlations:
            return
        for protocol in self.forcing.protocols:
            for value in {min(protocol.values), max(protocol.values)}:
                self.model.replace(**{protocol.parameter: value})  # which checks it
        moving = {f"fluctuations.{name}": name for name in self.fluctuations or {}}
        moving |= {"light.parameter": self.light.parameter} if self.light else {}
        for key, name in moving.items():
            marked = self.model.with_values({name: np.zeros(2)} if name != TIME_SCALE else {})
            if any(np.ndim(marked.value_of(formula)) for formula in formulas):
                raise InputError(
                    f"{key} cannot vary {name}, which sets a lag or a refractory time; "
                    "use protocols or diversity."
                )

    @property
    def laws(self) -> Mapping[str, Diversity]:
        """The law of each diverse parameter. That of a `core.K` comes before that of every `K`."""
        given = sorted((self.diversity or {}).items(), key=lambda item: "." in item[0])
        return {target: law for name, law in given for target in self.model.targets(name)}

    @property
    def is_network(self) -> bool:
        """Whether it has something that only single cells can have."""
        particular = self.count or self.tissue or self.fluctuations or self.common_noise
        return bool(particular) or self.wiring != AllToAll()

    @property
    def has_outliers(self) -> bool:
        """Whether some parameter follows Cauchy's law, which puts a few cells very far out."""
        return any(law.holds(Cauchy) for law in self.laws.values())

    @functools.cached_property
    def rough_noise(self) -> tuple[Roughness, float]:
        """Where the noise is not smooth, and the longest step that meets one jump at a time."""
        return rough_noise(self.model)

    @functools.cached_property
    def forcing(self) -> Forcing:
        return Forcing.on(self.model, self.light, self.protocols)

    @property
    def has_common_paths(self) -> bool:
        """Whether all cells share a noise whose path the seed fixes."""
        common = any(each.common for each in (self.fluctuations or {}).values())
        return common or bool(self.model.parsed_processes.common)

    def equation(self, model: Model | None = None) -> Equation:
        """Return its equation, perhaps with another form of its `model`, and without diversity."""
        counts_size = self.part and self.model.parsed_processes
        return Equation(
            model or self.model,
            self.forcing,
            share=self.part.share if counts_size else None,  # type: ignore[union-attr]
            seed=paths.split_seed(self.seed) if self.has_common_paths else None,  # type: ignore[arg-type]
        )

    def series(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return what a result saves of all that acts from outside, at some `times`."""
        found, columns = self.forcing.series(times), []
        if not self.model.parsed_processes.common:
            return found
        with jax.enable_x64(True), tracing.eagerly():
            key = paths.first_key(paths.split_seed(self.seed))
            walk = jax.vmap(paths.brownian, (None, 0))
            for model in (member.model for member in self.members):
                shaken = [each.axis for each in model.parsed_processes.common]
                for axis, name in enumerate(model.names):
                    columns.append(
                        walk(paths.named(key, name), times) if axis in shaken else 0 * times
                    )
        return found | {"common_path": np.stack(columns, axis=1).astype(runtime.default_dtype())}

    def path_step(self, schedule: Schedule) -> float | None:
        """Return for how long a density may take the path of a common noise as straight."""
        if not self.has_common_paths:
            return None
        noises = (self.fluctuations or {}).values()
        rates = [max(1, each.sd / STRONG) / each.correlation_time for each in noises]
        rates += [
            x for m in self.members for x in (scattered_rates(m.model)[0], process_rate(m.model))
        ]
        step = min(schedule.dt_max, (schedule.forcing_step or 1) * PATH_TURN / max(*rates, 1e-300))
        if schedule.end / step > MAX_SAVES:
            raise InputError(
                f"A common noise can be followed up to t = {MAX_SAVES * step:.3g}; "
                "use an earlier time.end."
            )
        return step

    def until_walls_meet(self, schedule: Schedule) -> Schedule:
        """Return a `schedule` that ends when the two ends of some range meet, if they do."""
        end = min(closing_time(member.model, schedule.end) for member in self.members)
        if end >= schedule.end:
            return schedule
        discard = schedule.discard if (schedule.discard or 0) < end else None
        snapshots = [time for time in schedule.snapshots if time <= end]
        return dataclasses.replace(schedule, end=end, discard=discard, snapshots=snapshots)

    def stops(self, schedule: Schedule, path_step: float | None = None) -> Stops:
        """Return the times on which steps land, and how long the steps between them may be.

        They land on the saves, and wherever the forcing or the model is not smooth. Each stretch
        between two earlier ends is studied alone, so that going on changes nothing that is past.
        With a `path_step`, they also cut the time between saves into pieces no longer than that.
        """
        model, end, factor = self.model, schedule.end, schedule.forcing_step
        spans = list(itertools.pairwise(np.unique([0, *schedule.earlier_ends, end]).tolist()))
        known = not any(map(tracing.is_traced, jax.tree.leaves((model, self.forcing))))
        with jax.enable_x64(True), tracing.eagerly():
            switches: list[Any] = [
                self.forcing.switches(end),
                [float(model.value_of(t)) for t in model.event_times],
            ]
            samples = []
            if factor and known and reads_time(model):
                equation = runtime.on_device(Equation(model, self.forcing), np.dtype(float))
                samples = [Samples.of(equation, self._probed_values(), *span) for span in spans]
        if schedule.lands_on_jumps:
            switches += [switch_times(model, s.times[-1], s.times) for s in samples]
            switches += [] if samples else [switch_times(model, end)]
        if known and model.parsed_processes.ranges:
            self.until_walls_meet(schedule)  # which refuses walls that cannot be followed
        for lower, upper in itertools.pairwise(schedule.saves) if path_step else ():
            switches.append(np.linspace(lower, upper, math.ceil((upper - lower) / path_step) + 1))  # type: ignore[operator]
        jumps = np.concatenate(switches)
        stops = schedule.stops(jumps)
        if samples and factor:
            stops = stops.limited([each.step_limits(jumps) for each in samples], factor)
            _require_digits(stops, factor)
        if factor and (light := self.forcing.light):
            stops = stops._replace(longest=np.minimum(stops.longest, factor * light.longest_step))
        return stops

    def _probed_values(self) -> dict[str, np.ndarray]:
        """Return a few values of each diverse parameter, from nearly its least to its greatest."""
        drawn = {
            name: law.values if isinstance(law, Values) else self.values(name, 0)
            for name, law in self.laws.items()
        }
        return {name: np.quantile(drawn[name], np.linspace(0.01, 0.99, PROBES)) for name in drawn}

    @functools.cached_property
    def anatomy(self) -> Tissue | None:
        """The tissue itself, even if it was given by name."""
        return Tissue.named(self.tissue) if isinstance(self.tissue, str) else self.tissue

    @functools.cached_property
    def size(self) -> int:
        """The `count` asked for, or else the one that the tissue or the wiring implies."""
        count, tissue, wiring = self.count, self.anatomy, self.wiring
        if tissue is not None and count not in (None, len(tissue)):
            raise InputError(
                f"particles.count={count} does not fit the tissue's {len(tissue)} cells; "
                "leave it out."
            )
        if count is None:
            implied = wiring.weights.shape[0] if isinstance(wiring, Custom) else DEFAULT_COUNT
            count = implied if tissue is None else len(tissue)
        require_count("particles.count", count, at_most=2**30)
        return int(count)

    @functools.cached_property
    def links(self) -> float:
        """About how many links one network stores. Too many to build are refused."""
        links = self.wiring.most_links(self.size, self.anatomy)
        what = f"wiring={self.wiring.kind} on {self.size:,} cells"
        runtime.require_memory(what, LINK_BYTES * links, "use fewer cells or fewer links")
        return links

    def values(self, name: str, replica: int) -> np.ndarray:
        """Return each cell's value of a diverse parameter."""
        if self.model.populations:
            owner, _, own = name.partition(".")
            number = self.model.populations.index(owner)
            member = dataclasses.replace(self.members[number], count=self.counts[number])
            return member.values(own, replica)
        setting = Setting.of(self.model, name)
        random = self._random(setting.key, replica)
        setting = setting._replace(cells=self.size, tissue=self.anatomy, random=random)
        return admissible(self.model, name, self.laws[name].draw(np.arange(self.size), setting))

    def matrix(self, replica: int) -> Matrix:
        """Return one replica's wiring, in which row i holds the weights of cell i's inputs."""
        self.links  # noqa: B018
        return self.wiring.matrix(self.size, self.anatomy, self._random("wiring", replica))

    def lit(self) -> np.ndarray | float:
        """Return 1 for each cell that receives the light, and 0 for the others."""
        cells = "all" if self.forcing.light is None else self.forcing.light.cells
        if cells == "all" or (self.model.populations and self.forcing.light.populations):  # type: ignore[union-attr]
            return 1.0
        if cells == "core":
            return require_core(self.anatomy, "light.cells=core").astype(float)
        numbered = np.arange(self.size)
        if isinstance(cells, numbers.Real):
            return (numbered < round(float(cells) * self.size)).astype(float)
        for cell in cells:  # type: ignore[union-attr]
            require_count("light.cells", cell, at_least=0, at_most=self.size - 1)
        return np.isin(numbered, cells).astype(float)

    def describe(self, *, network: bool) -> dict[str, Any]:
        """Return the configuration, as plain data, of a `network` or else of a density."""
        laws = {"diversity": {name: law.describe() for name, law in (self.diversity or {}).items()}}
        fluctuations = {
            name: dataclasses.asdict(x) for name, x in (self.fluctuations or {}).items()
        }
        if not network:
            common = {"seed": self.seed, "fluctuations": fluctuations}
            return laws | self.forcing.describe() | (common if self.has_common_paths else {})
        return self.describe(network=False) | {
            "particles": {"count": self.size},
            "seed": self.seed,
            "tissue": None if self.anatomy is None else self.anatomy.name,
            "wiring": self.wiring.describe(),
            "fluctuations": fluctuations,
            "common_noise": self.common_noise,
        }

    def _random(self, purpose: str, replica: int) -> np.random.Generator:
        """Return a stream of its own, so that adding one random part leaves the others as they
        were.
        """
        later = [self.part.number] if self.part and self.part.number else []
        return np.random.default_rng([self.seed, replica, zlib.crc32(purpose.encode()), *later])


def _dotted(model: Model, settings: Any) -> Any:
    """Return settings by parameter with `{"core.K": …}` in place of `{"core": {"K": …}}`."""
    if not (model.populations and isinstance(settings, Mapping)):
        return settings
    found: dict[str, Any] = {}
    for key, value in settings.items():
        nested = key in model.populations and isinstance(value, Mapping)
        found |= {f"{key}.{name}": x for name, x in value.items()} if nested else {key: value}
    return found


def _require_digits(stops: Stops, factor: float) -> None:
    """Refuse an equation that changes faster than the run's precision can count the time."""
    dtype = runtime.default_dtype()
    blurred = stops.longest < factor * LEAST_STEP * np.finfo(dtype).eps * stops.times
    if blurred.any() and dtype != np.float64:
        first = int(blurred.argmax())
        raise InputError(
            f"Near t = {stops.times[first]:.6g} the model changes within "
            f"{stops.longest[first] / factor:.1g}, which is too brief for {dtype}; "
            "use precision=float64."
        )
