"""What a run returns."""

import functools
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from meanfield.analysis import views
from meanfield.analysis.periods import Rhythm, rhythm
from meanfield.analysis.summary import measures
from meanfield.backend import runtime
from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import evaluate, parse
from meanfield.models import Equations
from meanfield.runs import recalled
from meanfield.storage import files, reading
from meanfield.storage.claims import claimed
from meanfield.storage.export import write_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A run's saves as a labelled dataset, with its measures and figures.

    `result["mean"]` is short for `result.data["mean"]`. docs/results.md lists the arrays.
    """

    def __init__(self, data: xr.Dataset):
        self.data = data

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def __repr__(self) -> str:
        return f"meanfield.Result of {self.data.attrs['command']}\n{self.data!r}"

    def _repr_html_(self) -> str:
        from meanfield.runs import notebook  # Matplotlib is slow to import

        return notebook.page(self)

    @property
    def time(self) -> xr.DataArray:
        return self.data["time"]

    @property
    def mean(self) -> xr.DataArray:
        """The population's mean, by time and variable."""
        return self.data["mean"]

    @property
    def variance(self) -> xr.DataArray:
        """The variance across the population, by time and variable."""
        return self.data["variance"]

    @property
    def config(self) -> dict[str, Any]:
        """Every setting of the run, under the command line's keys."""
        return json.loads(self.data.attrs["config"])

    @property
    def warnings(self) -> list[str]:
        return json.loads(self.data.attrs.get("warnings", "[]"))

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        found = dict.fromkeys(Rhythm._fields)
        if "readout" in self.data and self.data["readout"].dims == ("time",):
            found = measures(self.data, self.config)
        return {
            **found,
            "steps": int(self.data.attrs.get("steps", 0)),
            "step_seconds": float(self.data.attrs.get("step_seconds", 0)),
            "warnings": self.warnings,
            **{name: self.data.attrs[name] for name in self.data.attrs.keys() & {"kernels"}},
            **json.loads(self.data.attrs.get("findings", "{}")),
        }

    def population(self, name: str) -> "Result":
        """One of several populations, with its own readout, mass and firing rate."""
        if not (names := views.populations(self.data)):
            raise InputError("This result has no populations; use the result itself.")
        require_choice("population", name, names)
        return Result(views.of_population(self.data, name))

    def rhythm(self, variable: str | None = None, *, discard: float | None = None) -> Rhythm:
        """The period and amplitude of a variable's mean; by default, of the model's readout."""
        names = self.data["variable"].values.tolist()
        require_choice("variable", variable or names[0], names)
        signal = self.mean.sel(variable=variable) if variable else self.data["readout"]
        discard = self.config["time"]["discard"] if discard is None else discard
        return rhythm(self.time, signal, discard=discard)

    def evaluate(self, formula: str) -> xr.DataArray:
        """A formula along the traced cells' paths, by time and cell.

        It may read the time, and the variables, parameters and definitions of a model file.
        """
        if "trace" not in self.data or "equations" not in self.config["model"]:
            raise InputError(
                "evaluate needs the traced cells of a simulate with a model file of one population."
            )
        model, config = Equations.from_description(self.config["model"]), self.config
        paths = self.data["trace"].astype(float)
        values = {name: paths.sel(variable=name).values for name in model.names}
        values = {TIME: self.time.values[:, None]} | values | model.parameters
        values |= {k: self.data[f"diversity_{k}"].values for k in config["diversity"]}
        forced = [each["parameter"] for each in (config["light"], *config["protocols"]) if each]
        for name in (*forced, *config["fluctuations"]):
            values.pop(name, None)
        with runtime.working_precision("float64"):
            values |= recalled.along_paths(model, values, formula)
            known = model.defined(values)
            found = np.asarray(evaluate(parse("formula", formula, known), known))
        return xr.zeros_like(paths.isel(variable=0, drop=True)).rename(formula) + found

    def plot(self, folder: str | os.PathLike[str] | None = None) -> dict[str, "Figure"]:
        """Draw the run's figures, and return them by name.

        With a `folder` they are written there as PNG files. Without one they belong to pyplot,
        so a notebook displays them and `matplotlib.pyplot.show()` opens them.
        """
        from meanfield import plotting  # Matplotlib is slow to import

        return plotting.draw(self.data, None if folder is None else Path(folder).expanduser())

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Write a GIF of the tissue if there is one, and otherwise of the density."""
        from meanfield.plotting.animation import animate

        if "window" not in self.data:
            raise InputError(f"A result of {self.data.attrs['command']} has no density to animate.")

        animate(self.data, Path(path).expanduser())

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the time series to a CSV file."""
        write_series(self.data, Path(path).expanduser())

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write result.h5 and summary.json into `folder`."""
        with claimed(folder, "Result.save"):
            path = files.require_free(folder, overwrite=overwrite)
            files.write_result(path, self.data, self.summary)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result.h5, or the one in a run's folder. The run may still be going."""
    return Result(reading.read_result(path))
