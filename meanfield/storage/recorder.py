"""Collecting a run's saves, in memory or in a file that grows as the run goes."""

import contextlib
import math
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from meanfield.backend.parallel import Pieces
from meanfield.errors import InputError
from meanfield.storage import claims, files, layout, netcdf, reading
from meanfield.storage.layout import Patch, Record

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
        streamed = {name: entry for name, entry in record.items() if isinstance(entry[1], Pieces)}
        if self._snapshots:
            record = record | {
                name: (dims, x.whole()[None]) for name, (dims, x) in streamed.items()
            }
        elif streamed:
            for _, density in streamed.values():
                density.discard()
            record = {name: entry for name, entry in record.items() if entry[0][0] != "snapshot"}
        self._pending.append(record)

    def poll(self) -> None:
        """Do whatever has fallen due since the last save."""

    def close(self, **attributes: Any) -> None:
        self._header.attrs.update(attributes)

    def dataset(self) -> xr.Dataset:
        return self._header.assign(layout.joined(self._pending))


class FileRecorder(Recorder):
    """Appends saves to a hidden file, and now and then publishes that as result.h5.

    HDF5 files do not survive a crash in mid-write, and cannot be read while they are written. The
    published file is never written to again, so it is safe from both.
    """

    def __init__(self, header: xr.Dataset, folder: Path, kept: Mapping[str, int]):
        """`kept` is how many saves to keep of the result in `folder`, as `publish` gave it."""
        super().__init__(header)
        self._path = folder / files.RESULT
        self._draft = Path(f"{files.beside(self._path)}.draft")
        self._pending_bytes, self._counts = 0.0, dict(kept)
        self._begun = self._intact = self._unpublished = False
        self._due, self._pause = math.inf, 0.0
        self._copy: Recorder | None = None if kept else Recorder(header)
        """Of all the saves while they are few, which spares reading the file back."""
        self._bytes = 0.0
        self._lacks_fields = False
        """Whether it goes on from a result that was begun without `fields`, as in release 0.2."""
        if kept:
            self._begun = self._intact = True
            with self._writing() as file:
                _cut_back(file, kept, self._path)
                netcdf.describe(file, header.attrs)
                self._lacks_fields = "time" in file and "field" not in file

    def add(self, record: Record) -> None:
        if self._lacks_fields:
            record = {name: entry for name, entry in record.items() if name != "fields"}
        self._pending.append(record)
        self._unpublished, self._due = True, min(self._due, time.monotonic() + self._pause)
        streamed = any(isinstance(values, Pieces) for _, values in record.values())
        size = math.inf if streamed else layout.size(record)
        self._pending_bytes += size
        self._bytes += size + sum(v.unstored for _, v in record.values() if isinstance(v, Patch))
        if self._bytes > BUFFER_BYTES:
            self._copy = None
        elif self._copy:
            self._copy.add(record)
        if self._pending_bytes > BUFFER_BYTES:
            self._append()
        self.poll()

    def poll(self) -> None:
        if time.monotonic() >= self._due:
            self.publish()
        self._renew()

    def publish(self) -> dict[str, int]:
        """Bring result.h5 up to date, and count what it holds along each growing dimension.

        It copies nothing, so a checkpoint after a scheduler's warning need not wait for that.
        """
        if self._unpublished:
            started = time.monotonic()
            self._append()
            files.commit(self._draft, self._path)
            self._pause = max(PUBLISH_SECONDS, (time.monotonic() - started) / PUBLISH_SHARE)
            self._due, self._unpublished = math.inf, False
        return self._counts

    def _renew(self) -> None:
        """Make a new draft, if the last one has become the result."""
        if self._intact and not self._draft.exists():
            started, self._intact = time.monotonic(), False
            shutil.copyfile(self._path, self._draft)
            self._intact = True
            self._pause += (time.monotonic() - started) / PUBLISH_SHARE

    def close(self, **attributes: Any) -> None:
        super().close(**attributes)
        try:
            # A write that was cut short may have spoiled the draft; the published copy is whole.
            if self._intact or (self._pending and not self._begun):
                self._append(**attributes)
                files.commit(self._draft, self._path)
        finally:
            self._unpublished = False
            self._draft.unlink(missing_ok=True)

    def dataset(self) -> xr.Dataset:
        if self._copy:
            return self._copy.dataset()
        self.publish()
        return reading.read_result(self._path)

    def _append(self, **attributes: Any) -> None:
        with self._writing() as file:
            self._counts |= netcdf.extend(file, layout.blocks(self._pending))
            netcdf.describe(file, attributes)
        self._pending, self._pending_bytes = [], 0

    @contextlib.contextmanager
    def _writing(self) -> Iterator[h5py.File]:
        claims.require_held(self._path)
        self._renew()
        fresh, self._begun, self._intact = not self._intact, True, False
        with files.writable(self._draft, fresh=fresh) as stream:
            if fresh:
                self._header.to_netcdf(stream, engine="h5netcdf")
            with h5py.File(stream, "r+") as file:
                yield file
        self._intact = True


def _cut_back(file: h5py.File, kept: Mapping[str, int], path: Path) -> None:
    lengths = {dim: kept.get(dim, 0) for dim in ("time", "snapshot")}
    if any(netcdf.length(file, dim) < length for dim, length in lengths.items()):
        raise InputError(f"{path} is older than its checkpoint; start again with overwrite=true.")
    netcdf.shorten(file, lengths)
