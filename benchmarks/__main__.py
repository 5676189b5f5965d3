"""Measure speed and memory on whatever device JAX finds, and write a report."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from benchmarks import (
    accuracy,
    cases,
    commands,
    density,
    estimates,
    figure,
    kernels,
    networks,
    other_tools,
    particles,
    populations,
    stiff,
    waits,
)
from benchmarks.timing import Table
from meanfield.backend import runtime
from meanfield.core.versions import versions
from tests.support import problems


def sections(
    quick: bool, yardstick: Path | None, against: str | None = None, python: Path | None = None
) -> dict[str, Callable[[], Table]]:
    rounds, cells, count = (1, 32, 10**4) if quick else (5, 128, 10**6)
    ladders = {
        "paper, fixed": [32, 48, 64],
        "paper, moving": [24, 32, 48],
        "fifth, moving": [16, 24, 32, 48],
        "remap, moving": [12, 16, 20, 24],
        "particles": [10**3, 10**4, 10**5, 10**6],
        "py-pde": [32, 48, 64],
    }
    steps = [("Goodwin", n, end) for n, end in ((24, 96), (64, 96), (128, 24), (256, 12))]
    steps += [("Entangled", 128, 4)]
    few = 1 if quick else None
    return {
        "headline": lambda: accuracy.headline(rounds, yardstick),
        "waits": lambda: waits.first_answers(
            [*waits.COMMANDS][:few], min(rounds, 2), against, python
        ),
        "tools": lambda: other_tools.whole_waits(quick, min(rounds, 2)),
        "commands": lambda: commands.whole_commands(quick, min(rounds, 2)),
        "tables": lambda: commands.tables(10**4 if quick else 2 * 10**6, rounds),
        "accuracy": lambda: accuracy.ladders({k: v[:few] for k, v in ladders.items()}),
        "references": lambda: accuracy.references(cases.REFERENCE_CASES[:few], count),
        "weak": lambda: accuracy.weak_coupling(32 if quick else 48, count),
        "kernels": lambda: kernels.whole_steps(steps[:few], min(rounds, 3), against),
        "derivatives": lambda: kernels.derivatives(cells, rounds),
        "contests": lambda: accuracy.contests(dict([*cases.CONTESTS.items()][:few]), 1),
        "problems": lambda: estimates.standard_problems((problems.HARD + problems.EASY)[:few]),
        "fresh": lambda: estimates.fresh_problems([*estimates.FRESH][:few]),
        "estimates": lambda: estimates.goodwin(["remap", "fifth", "paper"][:few], rounds),
        "stiff": lambda: stiff.against_bdf(quick),
        "populations": lambda: populations.costs(quick, rounds),
        "cores": lambda: density.cores(cells, min(rounds, 3), yardstick),
        "throughput": lambda: density.throughput([32] if quick else [32, 64, 128], rounds),
        "rivals": lambda: density.rivals(cells, rounds, yardstick),
        "models": lambda: density.models(cells, rounds),
        "bandwidth": lambda: density.bandwidth(rounds),
        "large": lambda: density.large_grid(48 if quick else 384, min(rounds, 2)),
        "particles": lambda: particles.throughput(
            [10**4] if quick else [10**4, 10**5, 10**6], rounds
        ),
        "nucleus": lambda: networks.whole_nucleus([500] if quick else [5000, 20_000], 312),
        "scipy": lambda: networks.against_scipy(1000, 48 if quick else 2400, rounds),
    }


def main() -> None:
    names = list(sections(False, None))
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--one-core", action="store_true", help="pin to one core (Linux)")
    parser.add_argument("--yardstick", type=Path, metavar="FILE.c", help="a C step to race")
    parser.add_argument("--against", metavar="COMMIT", help="what waits and kernels race")
    parser.add_argument("--python", type=Path, help="another Python for the waits to race")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"), metavar="DIR")
    options = parser.parse_args()
    if options.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before JAX starts its threads

    options.output.mkdir(parents=True, exist_ok=True)
    report = [f"# {runtime.device_name()}, JAX {versions()['jax']}\n"]
    print(report[0])
    for name in options.only:
        table = sections(options.quick, options.yardstick, options.against, options.python)[name]()
        if table.rows:
            report.append(table.markdown())
            print(report[-1], flush=True)
        if name == "accuracy":
            figure.error_against_time(table, options.output / "accuracy.png")
        (options.output / "report.md").write_text("\n".join(report), encoding="utf-8")
    print(f"The report is in {options.output}")


if __name__ == "__main__":
    main()
