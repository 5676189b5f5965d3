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
        for scheme, window in dict.fromkeys((row["scheme"], row["window"]) for row in table.rows):
            rows = [row for row in table.rows if (row["scheme"], row["window"]) == (scheme, window)]
            points = [(row["seconds"], row["error"]) for row in rows]
            axes.loglog(
                *zip(*points, strict=True),
                "o-" if window == "moving" else "s--",
                color=style.COLOURS[scheme == "fifth"],
                label=f"{scheme}, {window}",
            )
            offset = (4, 4) if scheme == "fifth" else (-16, -11)
            for row, point in zip(rows, points, strict=True):
                axes.annotate(f"{row['cells']}³", point, offset, textcoords="offset points", size=8)
        axes.axhline(2.4e-4, color="grey", linestyle=":", label="noise of the reference")
        axes.set(xlabel="stepping time (s)", ylabel="largest error in mean x (dimensionless)")
        style.legend(figure, axes)
        figure.savefig(path)
