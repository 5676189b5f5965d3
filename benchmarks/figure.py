"""Error against time."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.timing import Table
from meanfield.plotting import style


def error_against_time(table: Table, path: Path) -> None:
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure(figsize=(7.5, 4.2))
        axes = figure.subplots()
        methods = dict.fromkeys(row["method"] for row in table.rows)
        for method, colour, marker in zip(methods, style.COLOURS, "sD^oxv", strict=False):
            rows = [row for row in table.rows if row["method"] == method]
            points = [(row["seconds"], row["error"]) for row in rows]
            axes.loglog(*zip(*points, strict=True), marker=marker, color=colour, label=method)
            for row, point in zip(rows, points, strict=True):
                size = f"{row['size']:,}" if method == "particles" else f"{row['size']}³"
                axes.annotate(size, point, (4, 4), textcoords="offset points", size=8)
        axes.axhline(2.4e-4, color="grey", linestyle=":", label="noise of the reference")
        axes.set(xlabel="stepping time (s)", ylabel="largest error in mean x (dimensionless)")
        style.legend(figure, axes)
        figure.savefig(path)
