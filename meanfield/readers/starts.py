"""Starts from arrays and earlier results."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from meanfield.analysis import views
from meanfield.analysis.remap import to_averages
from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.models import Model, Populations
from meanfield.models.initial import Law
from meanfield.models.table import Table, Tabulated
from meanfield.storage import checkpoints, files, reading
from meanfield.storage.checkpoints import Checkpoint

M = TypeVar("M", bound=Model)


def start_from(model: M, source: object) -> M:
    """The `model`, started from a density in which the variables need not be independent.

    Args:
        source: An array with an axis for each variable, of the density in equal cells that cover
            the model's domain; a .npy file of one; or a result, its file or its folder. Several
            populations may each have their own, by name.
    """
    if not isinstance(model, Populations):
        return model.replace(initial=_laws(model, *_opened(source)))
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        require_keys("start.", source, model.populations, "population")
        sources = {name: _opened(own) for name, own in source.items()}
    else:
        sources = dict.fromkeys(model.populations, _opened(source))
    initial = {
        f"{population}.{name}": law
        for population, opened in sources.items()
        for name, law in _laws(model.members[population], *opened, population).items()
    }
    return model.replace(initial=initial)


def _opened(source: object) -> tuple[Any, Path | None]:
    """Return the dataset or the array that a `source` stands for, and any run's folder."""
    if not isinstance(source, str | os.PathLike):
        data = source if isinstance(source, xr.Dataset) else getattr(source, "data", None)
        return data if isinstance(data, xr.Dataset) else source, None
    path = Path(source).expanduser()
    if path.suffix != ".npy":
        return reading.read_result(path), path if path.is_dir() else path.parent
    file = files.require_file(source, "a .npy file")
    try:
        return np.load(file, allow_pickle=False), None
    except (ValueError, EOFError):
        raise InputError(f"start={file} is not an array; write it with numpy.save.") from None


def _laws(model: Model, source: Any, folder: Path | None, population: str = "") -> dict[str, Law]:
    """Return the law of each variable of a `model`, which may be that of one `population`."""
    if isinstance(source, xr.Dataset):
        values, ends = _last_density(source, model, folder, population)
    else:
        values, ends = np.asarray(source), model.domain
    if values.ndim != len(model.names) or values.dtype.kind not in "biuf":
        raise InputError(f"start needs numbers, with an axis for each of {', '.join(model.names)}.")
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise InputError("start is not a density; give finite values of 0 or more, not all 0.")
    table = Table(values.astype(float), np.asarray(ends, float))
    return {name: Tabulated(table, axis) for axis, name in enumerate(model.names)}


def _last_density(
    data: xr.Dataset, model: Model, folder: Path | None, population: str
) -> tuple[np.ndarray, ...]:
    number = None
    if population in (saved_populations := views.populations(data)):
        data, number = views.of_population(data, population), saved_populations.index(population)
    names = data["variable"].values.tolist() if "window" in data else []
    if views.populations(data) or tuple(x.rpartition(".")[2] for x in names) != model.names:
        wanted = (f"{population}.{name}".lstrip(".") for name in model.names)
        raise InputError(f"start needs a run whose variables are {', '.join(wanted)}.")
    ends = data["window"].values[-1]
    if len(names) <= 2:
        kind = "marginal" if len(names) == 1 else "joint"
        return data["_".join([kind, *names])].values[-1], ends
    if "density" in data and np.isclose(data["snapshot"][-1], data["time"][-1], 1e-12, 0):
        return data["density"][-1].values, ends
    if folder is not None and data.attrs["command"] == "solve" and checkpoints.exists(folder):
        with checkpoints.opened(folder) as saved:
            masses, ends = _stored(saved, number)
        masses = masses.sum(tuple(range(len(names), masses.ndim)))
        if json.loads(data.attrs["config"])["scheme"].get("method") == "remap":
            for axis, variable in enumerate(model.variables):
                masses = to_averages(masses, axis, variable.periodic)
        return masses, ends
    raise InputError(
        "start needs the whole last density; give the folder of a solve, "
        "or a result whose time.snapshots hold its end."
    )


def _stored(saved: Checkpoint, number: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a checkpoint's masses and window: of the population with this `number`, if any."""
    if number is None:
        return saved.arrays["masses"][...], saved.arrays["ends"][...]
    index, group = next(pair for pair in enumerate(saved.facts["groups"]) if number in pair[1])
    row = group.index(number) if len(group) > 1 else ...
    return saved.arrays[f"density/{index}/masses"][row], saved.arrays[f"density/{index}/mesh/ends"][
        row
    ]
