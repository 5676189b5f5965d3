"""The short table that ends a run."""

import sys
from pathlib import Path

from rich.console import Console
from rich.table import Table

from meanfield.result import Result


def show(result: Result, folder: Path) -> None:
    summary, data = result.summary, result.data
    name, period = data["variable"].values[0], summary["period"]
    rows = {
        "period": "no rhythm" if period is None else f"{period:.5g} {data.attrs['time_unit']}",
        f"mean {name}, peak to trough": f"{summary['amplitude']:.4g}",
        "mass error": f"{abs(data['mass'] - 1).max():.1e}",
        "least density": f"{data['minimum'].min():.3g}",
        "steps": f"{summary['steps']:,} in {summary['step_seconds']:.3g} s",
    }
    table = Table(show_header=False, box=None)
    for row in rows.items():
        table.add_row(*row)
    Console(markup=False, highlight=False).print(table)
    for message in result.warnings:
        print(f"warning: {message}", file=sys.stderr)
    print(f"Results are in {folder}")
