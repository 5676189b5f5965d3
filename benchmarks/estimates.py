"""Each run's own `error` against its true one, and what the estimate costs."""

from collections.abc import Sequence
from typing import Any

import meanfield as mf
from benchmarks import accuracy
from benchmarks.timing import Table
from tests import support
from tests.support import fresh, held_out, problems

FRESH = fresh.CASES | held_out.CASES


def standard_problems(names: Sequence[str]) -> Table:
    rows = []
    for name in names:
        run = problems.solve(name)
        row: dict[str, Any] = {"problem": name, "error": run.summary["error"]}
        row |= {"true": problems.true_error(name, run), "warnings": len(run.warnings)}
        if name in problems.HARD:
            run = problems.solve(name, tolerance=0.005)
            chosen = run.summary["chosen"]
            row["tolerance=0.005 takes"] = f"{chosen['scheme']}, {chosen['cells']}"
            row |= {"its error": run.summary["error"], "its true": problems.true_error(name, run)}
        rows.append(row)
    return Table("The estimate on standard problems, with default settings", rows)


def fresh_problems(names: Sequence[str]) -> Table:
    keys = ("problem", "error", "true", "warned")
    rows = [dict(zip(keys, (name, *fresh.errors(FRESH[name])), strict=True)) for name in names]
    return Table("The estimate on problems of other kinds", rows)


def goodwin(schemes: Sequence[str], rounds: int) -> Table:
    rows = []
    for scheme in schemes:
        for case in (support.ACCURACY_CASE, support.TABLE_1, support.AGAINST_WALL):
            model = mf.models.Goodwin(**case)  # type: ignore[arg-type]
            repeats = range(1 if scheme == "paper" else rounds)
            runs = [accuracy.solve(scheme, mf.Grid(), model, estimate_error=True) for _ in repeats]
            own, check = (
                min(r.summary[k] for r in runs) for k in ("step_seconds", "estimate_seconds")
            )
            row = {"scheme": scheme, "case": list(case.values()), "error": runs[0].summary["error"]}
            true = problems.gap(runs[0], *support.reference(case)[1:])
            rows.append(row | {"true": true, "added to the stepping": check / own})
    return Table("The estimate against millions of particles, on default grids", rows)
