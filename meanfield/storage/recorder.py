"""Collecting a run's saves, in memory or in a file that grows as the run goes."""

import math
import os
import shutil
import time
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from meanfield.storage import files, layout
from meanfield.storage.layout import Record

BUFFER_BYTES = 64 * 2**20
PUBLISH_SECONDS = 1.0
PUBLISH_SHARE = 0.05
"""The largest share of a run's time that goes into keeping its file up to date."""


class Recorder:
    """Keeps saves in memory."""

    def __init__(self, header: xr.Dataset):
        self._header = header
        self._pending: list[Record] = []

    def add(self, record: Record) -> None:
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

    def __init__(self, header: xr.Dataset, folder: Path):
        super().__init__(header)
        self._path = folder / files.RESULT
        self._draft = folder / f".{files.RESULT}.{os.getpid()}.draft"
        self._pending_bytes = 0
        self._intact = self._unpublished = False
        self._due = -math.inf

    def add(self, record: Record) -> None:
        super().add(record)
        self._unpublished = True
        self._pending_bytes += layout.size(record)
        if self._pending_bytes > BUFFER_BYTES:
            self._append()
        self.poll()

    def poll(self) -> None:
        started = time.monotonic()
        if self._unpublished and started >= self._due:
            self._append()
            with files.replacing(self._path) as temporary:
                shutil.copyfile(self._draft, temporary)
            finished = time.monotonic()
            self._due = finished + max(PUBLISH_SECONDS, (finished - started) / PUBLISH_SHARE)
            self._unpublished = False

    def close(self, **attributes: Any) -> None:
        try:
            # A write that was cut short may have spoiled the draft; the published copy is whole.
            if self._intact:
                self._append(**attributes)
                self._draft.replace(self._path)
        finally:
            self._draft.unlink(missing_ok=True)

    def dataset(self) -> xr.Dataset:
        return files.read_result(self._path)

    def _append(self, **attributes: Any) -> None:
        mode = "a" if self._intact else "w"
        self._intact = False
        with h5netcdf.File(self._draft, mode, locking=False) as file:
            if mode == "w":
                _write_header(file, self._header)
            _extend(file, layout.stack(self._pending))
            file.attrs.update(attributes)
        self._pending, self._pending_bytes, self._intact = [], 0, True


def _write_header(file: h5netcdf.File, header: xr.Dataset) -> None:
    file.dimensions.update(header.sizes)
    for name, variable in header.variables.items():
        text = variable.dtype.kind == "U"
        created = file.create_variable(
            name, variable.dims, h5py.string_dtype() if text else variable.dtype
        )
        created[...] = variable.values.astype(object) if text else variable.values
    file.attrs.update(header.attrs)
    file.attrs["coordinates"] = " ".join(map(str, header.coords.keys() - header.dims))


def _extend(file: h5netcdf.File, saves: Record) -> None:
    for name, (dims, values) in saves.items():
        if name not in file.variables:
            for dim, size in zip(dims, (None, *values.shape[1:]), strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            file.create_variable(name, dims, values.dtype, chunks=_chunks(values))
    for dim, count in {dims[0]: len(values) for dims, values in saves.values()}.items():
        file.resize_dimension(dim, file.dimensions[dim].size + count)
    for name, (_, values) in saves.items():
        file.variables[name][-len(values) :] = values


def _chunks(values: np.ndarray) -> tuple[int, ...]:
    """Several small saves to a chunk, or one plane of a large one."""
    row = values[0].nbytes
    if row > 2**24:
        return (1, 1, *values.shape[2:])
    return (max(1, 4096 // row), *values.shape[1:])
