"""The driver: from a model and a range to a bifurcation diagram."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from meanfield.backend import runtime
from meanfield.bifurcation import arrays, periodic, rhythms, systems
from meanfield.bifurcation.diagram import Diagram, follow
from meanfield.bifurcation.quadrature import with_enough_nodes
from meanfield.core.refusals import require_choice, require_count, require_kind, require_number
from meanfield.cycles.branches import OrbitBranch
from meanfield.density.choice import chosen_scheme
from meanfield.density.methods import Method
from meanfield.errors import ConvergenceError
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.population import Diversity, Population, Tissue
from meanfield.population.variation import check_plane, varied
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result, load
from meanfield.stationary.densities import DensitySystem, Direct
from meanfield.stationary.resumable import ResumableContinuation
from meanfield.stationary.stability import limit_of, partial_search
from meanfield.storage import layout


@command
def bifurcate(
    model: Model,
    *,
    parameter: str = "K",
    range: Sequence[float] = (0.1, 1.0),
    points: int = 9,
    second_parameter: str | None = None,
    second_values: Sequence[float] = (),
    system: str = "auto",
    eigenvalues: int = 4,
    cycles: bool = True,
    continue_cycles: bool = False,
    end: float | None = None,
    grid: Grid = Grid(),
    scheme: Method | str = "fifth",
    precision: str = "float32",
    count: int | None = None,
    seed: int = 0,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    diversity: Mapping[str, Diversity] | None = None,
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Follow the stationary state along a parameter, and find where its stability changes.

    Unstable states are found as well as stable ones. The algebra is always in float64. Arguments
    that are not listed here are those of `solve` and `simulate`.

    Args:
        parameter: A parameter of the model, or a key such as `"diversity.time_scale.sd"`.
        range: Its first and last value.
        points: The fewest states across the range. More go where the branch or an eigenvalue bends.
        second_parameter: Another key. They are found again at each of its `second_values`.
        system: `"density"`, or `"particles"` with the random term dropped. `"auto"` takes the
            density if the model has noise and at most four variables, and no network is described.
        eigenvalues: How many leading eigenvalues to follow.
        cycles: Whether to trace the rhythm round each unstable focus, by a direct run.
        continue_cycles: Whether to follow the periodic orbits from each Hopf point, stable or not,
            with their folds, period doublings and tori. They take the place of those runs.
        end: The length of those runs. By default it follows from the growth rate.
        grid: That of the branch. Bifurcations are located again on one 1.5 times as fine.
        scheme: That of a density's direct runs, as is the `precision`.
        count: The cells of a network: by default the tissue's, 100 if diverse, and otherwise 1.
        resume: Whether to go on from the states, spectra and runs that were finished in `output`.

    Raises:
        ConvergenceError: No stationary state was found at either end of the range.

    Warns:
        AccuracyWarning: Part of the range is missing, or it holds no bifurcation.
    """
    population = Population(model, None, (), diversity, count, seed, tissue, wiring)
    require_kind("grid", grid, Grid, "mf.Grid(20)")
    check_plane(parameter, range, second_parameter, second_values)
    require_count("points", points, at_least=2, at_most=1000)
    require_count("eigenvalues", eigenvalues, at_least=2, at_most=40)
    require_choice("precision", precision, ("float32", "float64"))
    if end is not None:
        require_number("time.end", end, above=0)
    others = [varied(population, second_parameter or "", float(value)) for value in second_values]
    direct = Direct(chosen_scheme(scheme, [population], end or 0.0), precision)
    journal = Journal(output, overwrite, resume, progress)
    say = journal.say

    with runtime.working_precision("float64"):
        span = (float(range[0]), float(range[1]))
        problems = [
            systems.pose(each, parameter, span, system, grid, direct, points)
            for each in (population, *others)
        ]
        config = {
            "parameter": parameter,
            "range": span,
            "points": points,
            "second_parameter": second_parameter,
            "second_values": list(second_values),
            "eigenvalues": eigenvalues,
            "cycles": cycles,
            **({"continue_cycles": True} if continue_cycles else {}),
            "time": {"end": end},
            "scheme": direct.scheme.describe(),
            "precision": precision,
            **problems[0].config,
        }
        header = layout.header(model, "bifurcate", config)
        if continue_cycles:  # refuses at once what has no orbits
            problems[0].system.shooter(problems[0].span[0])
    if journal.begin(bifurcate, population, config):
        return load(output or "")
    say(f"Following {problems[0].name} along {parameter} on {header.attrs['device']}")
    with journal:
        with runtime.working_precision("float64"):
            diagrams = []
            for index, problem in enumerate(problems):
                if index:
                    say(f"At {second_parameter} = {second_values[index - 1]:g}:")
                kept = ResumableContinuation(
                    problem.system, problem.span, eigenvalues, journal, str(index)
                )
                chosen, doubts = with_enough_nodes(kept, say, free_cells=grid.cells is None)
                diagrams.append(follow(chosen, parameter, points, say))
                if not diagrams[0].branches:
                    raise ConvergenceError(
                        f"{diagrams[0].failures[0]} Try another range, a model.initial that is "
                        "nearer to the state, or more grid.cells."
                    )
                diagrams[-1].failures += doubts
            main, *curve = diagrams
            orbits = None
            if continue_cycles:
                shooter = main.system.shooter(problems[0].span[0])
                shooter.parts = journal
                branch = OrbitBranch(shooter, problems[0].span, max(eigenvalues - 1, 2))
                orbits = periodic.follow(main, branch, parameter, points, say)
            traced = _cycles(main, orbits, end, say) if cycles else {}

        notes = [
            *problems[0].notes,
            *_notes(main, parameter, traced, cycling=bool(orbits and orbits.bifurcations)),
        ]
        for value, diagram in zip(second_values, curve, strict=True):
            notes += [f"At {second_parameter}={value:g}: {each}" for each in diagram.failures]
        data = header.merge(
            arrays.of_diagram(main, traced, len(model.names)), compat="no_conflicts"
        )
        spectra = [state.spectrum for diagram in diagrams for state in diagram.states]
        notes += partial_search(spectra)
        findings: dict[str, Any] = {"bifurcations": arrays.listed(main)}
        findings["stable_up_to"] = limit_of(spectra)
        if isinstance(main.system, DensitySystem) and population.laws:
            findings["nodes"] = main.system.grid.nodes
        if orbits is not None:
            data = data.merge(orbits.arrays(), compat="no_conflicts")
            notes = notes + orbits.failures
            findings["cycle_bifurcations"] = [each._asdict() for each in orbits.bifurcations]
            for entry in (entry for entry in findings["bifurcations"] if entry["kind"] == "hopf"):
                entry["criticality"] = orbits.criticality[entry["value"]]
        if curve:
            data = data.merge(arrays.of_curve(curve, second_values), compat="no_conflicts")
            findings["thresholds"] = [
                {"second_value": value, "bifurcations": arrays.listed(diagram)}
                for value, diagram in zip(second_values, curve, strict=True)
            ]
        steps = sum(len(diagram.states) for diagram in diagrams)
        return journal.finish(data, findings, notes, steps)


def _cycles(
    diagram: Diagram, orbits: periodic.Periodic | None, end: float | None, say: Callable
) -> dict[int, rhythms.Cycle]:
    found = {}
    for index, state in enumerate(diagram.states):
        known = orbits.cycle(state.point.value) if orbits and rhythms.is_focus(state) else None
        if cycle := known or rhythms.cycle(diagram.continuation, state, end):
            say(f"cycle at {state.point.value:.5g}: period {cycle.period:.5g}")
            found[index] = cycle
    return found


def _notes(
    diagram: Diagram, name: str, traced: Mapping[int, rhythms.Cycle], *, cycling: bool
) -> list[str]:
    """Return a diagram's warnings. It is `cycling` if a bifurcation of cycles was found."""
    notes, states = list(diagram.failures), diagram.states
    if not diagram.crossings and not notes and not cycling:
        values, stable = [state.point.value for state in states], states[0].spectrum.stable
        notes.append(
            f"There is no bifurcation among the {len(states)} states that were examined, from "
            f"{name}={min(values):g} to {max(values):g}: all are {'un' * (not stable)}stable. "
            "Other branches were not looked for, and two bifurcations could lie between two "
            "states. Try another range, or more points."
        )
    if unsettled := [states[i].point.value for i, cycle in traced.items() if not cycle.settled]:
        notes.append(
            f"The rhythm's amplitude was still changing at {name}="
            f"{', '.join(f'{value:.4g}' for value in unsettled)}. Use a longer time.end."
        )
    return notes
