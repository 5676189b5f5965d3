"""The short table that ends a command."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table

from meanfield.result import Result


def show(table: Table, warnings: Sequence[str], folder: Path) -> None:
    Console(markup=False, highlight=False).print(table)
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    print(f"Results are in {folder}")


def run(result: Result) -> Table:
    summary, data = result.summary, result.data
    name, period = data.attrs["readout"], summary["period"]
    name = f"cos {name}" if "order_parameter" in data else name
    table = Table(show_header=False, box=None)
    table.add_row("period", "no rhythm" if period is None else f"{period:.5g} {data.time_unit}")
    table.add_row(f"mean {name}, peak to trough", f"{summary['amplitude']:.4g}")
    for key in (
        "synchrony",
        "order_parameter",
        "cell_period",
        "amplification",
        "days_to_reentrain",
    ):
        if key in summary:
            value = summary[key]
            table.add_row(key.replace("_", " "), "none" if value is None else f"{value:.5g}")
    if "mass" in data:
        table.add_row("mass error", f"{abs(data['mass'] - 1).max():.1e}")
        table.add_row("least density", f"{data['minimum'].min():.3g}")
    table.add_row("steps", f"{summary['steps']:,} in {summary['step_seconds']:.3g} s")
    return table


def comparison(result: Result) -> Table:
    """The finest mesh against the largest network."""
    table = Table("", "largest gap in mean", "standard error", "KL", "KL floor", box=None)
    for name in result["variable"].values:
        one = result.data.sel(variable=name).isel(size=-1)
        gap = abs(one["mean"] - one["particles_mean"]).max()
        values = (gap, one["particles_mean_error"].max(), one["kl"], one["kl_floor"])
        table.add_row(name, *(f"{value:.2e}" for value in values))
    return table


def convergence(result: Result) -> Table:
    table = Table("cells", "L1 error", "slope", "order", "Linf error", "slope", "order", box=None)
    for cells in result["mesh"].values:
        row = [str(cells)]
        for norm in result["norm"].values:
            one = result.data.sel(mesh=cells, norm=norm)
            orders = (
                "" if math.isnan(one[key]) else f"{one[key]:.2f}" for key in ("slope", "order")
            )
            row += [f"{one['error']:.3e}", *orders]
        table.add_row(*row)
    return table
