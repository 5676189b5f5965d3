"""Collecting a run's saves, in memory or in a file that grows as the run goes."""

import contextlib
import math
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from meanfield.core.parallel import Pieces
from meanfield.errors import InputError
from meanfield.storage import files, layout
from meanfield.storage.layout import Record

BUFFER_BYTES = 64 * 2**20
PUBLISH_SECONDS = 1.0
PUBLISH_SHARE = 0.05
"""The largest share of a run's time that goes into keeping its file up to date."""


class Recorder:
    """Keeps saves in memory."""

    def __init__(self, header: xr.Dataset, *, snapshots: bool = True):
        self._header, self._snapshots = header, snapshots
        self._pending: list[Record] = []

    def add(self, record: Record) -> None:
        dims, density = record.get("density", ((), None))
        if isinstance(density, Pieces) and self._snapshots:
            record = record | {"density": (dims, density.whole())}
        elif isinstance(density, Pieces):
            density.discard()
            record = {name: record[name] for name in record if name not in ("snapshot", "density")}
        self._pending.append(record)

    def poll(self) -> None:
        """Do whatever has fallen due since the last save."""

    def close(self, **attributes: Any) -> None:
        self._header.attrs.update(attributes)

    def dataset(self) -> xr.Dataset:
        return self._header.assign(layout.stack(self._pending))


class FileRecorder(Recorder):
    """Appends saves to a hidden file, and now and then publishes a whole copy as result.h5.

    HDF5 files do not survive a crash in mid-write, and cannot be read while they are written. The
    published copy is never written to, so it is safe from both.
    """

    def __init__(self, header: xr.Dataset, folder: Path, kept: Mapping[str, int]):
        """`kept` is how many saves to keep of the result in `folder`, as `publish` gave it."""
        super().__init__(header)
        self._path = folder / files.RESULT
        self._draft = folder / f".{files.RESULT}.{os.getpid()}.tmp.draft"
        self._pending_bytes, self._counts = 0, dict(kept)
        self._intact = self._unpublished = False
        self._due = -math.inf
        if kept:
            shutil.copyfile(self._path, self._draft)
            self._intact = True
            with self._writing() as file:
                _cut_back(file, kept, self._path)
                file.attrs.update(header.attrs)

    def add(self, record: Record) -> None:
        dims, density = record.get("density", ((), None))
        streamed = isinstance(density, Pieces)
        super().add({name: record[name] for name in record if not (streamed and name == "density")})
        self._unpublished = True
        self._pending_bytes += layout.size(self._pending[-1])
        if streamed or self._pending_bytes > BUFFER_BYTES:
            self._append()
        if streamed:
            with self._writing() as file:
                density.fill(
                    _variable(file, "density", dims, density), self._counts["snapshot"] - 1
                )
        self.poll()

    def poll(self) -> None:
        if time.monotonic() >= self._due:
            self.publish()

    def publish(self) -> dict[str, int]:
        """Bring result.h5 up to date, and count what it holds along each growing dimension."""
        started = time.monotonic()
        if self._unpublished:
            self._append()
            with files.replacing(self._path) as temporary:
                shutil.copyfile(self._draft, temporary)
            finished = time.monotonic()
            self._due = finished + max(PUBLISH_SECONDS, (finished - started) / PUBLISH_SHARE)
            self._unpublished = False
        return self._counts

    def close(self, **attributes: Any) -> None:
        try:
            # A write that was cut short may have spoiled the draft; the published copy is whole.
            if self._intact:
                self._append(**attributes)
                files.commit(self._draft, self._path)
        finally:
            self._draft.unlink(missing_ok=True)

    def dataset(self) -> xr.Dataset:
        return files.read_result(self._path)

    def _append(self, **attributes: Any) -> None:
        with self._writing() as file:
            self._counts |= _extend(file, layout.stack(self._pending))
            file.attrs.update(attributes)
        self._pending, self._pending_bytes = [], 0

    @contextlib.contextmanager
    def _writing(self) -> Iterator[h5netcdf.File]:
        fresh, self._intact = not self._intact, False
        with files.writable(self._draft, fresh=fresh) as stream:
            if fresh:
                self._header.to_netcdf(stream, engine="h5netcdf")
            with h5netcdf.File(stream, "a") as file:
                yield file
        self._intact = True


def _cut_back(file: h5netcdf.File, kept: Mapping[str, int], path: Path) -> None:
    for dim in ("time", "snapshot"):
        size = file.dimensions[dim].size if dim in file.dimensions else 0
        if size < kept.get(dim, 0):
            raise InputError(
                f"{path} is older than its checkpoint; start again with overwrite=true."
            )
        if size:
            file.resize_dimension(dim, kept.get(dim, 0))


def _extend(file: h5netcdf.File, saves: Record) -> dict[str, int]:
    variables = [_variable(file, name, dims, values[0]) for name, (dims, values) in saves.items()]
    added = {dims[0]: len(values) for dims, values in saves.values()}
    counts = {dim: file.dimensions[dim].size + count for dim, count in added.items()}
    for dim, count in counts.items():
        file.resize_dimension(dim, count)
    for variable, (_, values) in zip(variables, saves.values(), strict=True):
        variable[-len(values) :] = values
    return counts


def _variable(file: h5netcdf.File, name: str, dims: tuple[str, ...], save: Any) -> Any:
    """The array that holds saves like this one, made if need be."""
    if name not in file.variables:
        for dim, size in zip(dims, (None, *save.shape), strict=True):
            if dim not in file.dimensions:
                file.dimensions[dim] = size
        # Several small saves to a chunk, or one plane of a large one.
        row = math.prod(save.shape) * save.dtype.itemsize
        chunks = (1, 1, *save.shape[1:]) if row > 2**24 else (max(1, 4096 // row), *save.shape)
        file.create_variable(name, dims, save.dtype, chunks=chunks)
    return file.variables[name]
