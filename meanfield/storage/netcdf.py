"""Growing the arrays of a netCDF-4 file, which is an HDF5 file with named dimensions.

h5netcdf reads these files, and writes their headers. To add an array it visits all the others,
which for a model of 200 variables takes a minute.
"""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from meanfield.storage import layout
from meanfield.storage.layout import Patch, Record

NUMBER, NUMBERS = "_Netcdf4Dimid", "_Netcdf4Coordinates"
"""The attributes that hold a dimension's number, and those of an array's dimensions."""

NO_ARRAY = "This is a netCDF dimension but not a netCDF variable.{:10}"


def length(file: h5py.File, dim: str) -> int:
    return len(file[dim]) if dim in file else 0


def describe(file: h5py.File, attributes: Mapping[Any, Any]) -> None:
    for name, value in attributes.items():
        file.attrs[name] = value if isinstance(value, str) else np.atleast_1d(value)


def extend(file: h5py.File, saves: Record) -> dict[str, int]:
    """Append the parts of each array, and give the new length of each dimension that grew."""
    starts = {dims[0]: length(file, dims[0]) for dims, _ in saves.values()}
    if new := sorted((name for name in saves if name not in file), key=lambda n: n not in starts):
        numbers = {name: int(a.attrs[NUMBER]) for name, a in file.items() if NUMBER in a.attrs}
        for name in new:
            dims, (part, *_) = saves[name]
            _declare(file, numbers, name, dims, part)
            if starts[dims[0]]:  # the run was begun by a release that did not save it
                file[name].resize(starts[dims[0]], axis=0)
                file[name][...] = np.nan
    for name, (dims, parts) in saves.items():
        array, start = file[name], starts[dims[0]]
        array.resize(start + sum(map(layout.saves_in, parts)), axis=0)
        layout.write(array, start, parts)
    return {dim: length(file, dim) for dim in starts}


def shorten(file: h5py.File, lengths: Mapping[str, int]) -> None:
    by_number = {int(file[dim].attrs[NUMBER]): n for dim, n in lengths.items() if dim in file}
    for array in file.values():
        if (first := int(array.attrs.get(NUMBERS, [-1])[0])) in by_number:
            array.resize(by_number[first], axis=0)


def _declare(
    file: h5py.File, numbers: dict[str, int], name: str, dims: tuple[str, ...], part: layout.Part
) -> None:
    """Make an empty array for saves like those in `part`, and any dimension that it needs."""

    def dimension(dim: str, array: h5py.Dataset, label: str) -> None:
        numbers[dim] = max(numbers.values(), default=-1) + 1
        array.attrs[NUMBER] = np.int32(numbers[dim])
        array.make_scale(label)

    shape = part.shape[len(part.shape) + 1 - len(dims) :]
    for dim, size in zip(dims[1:], shape, strict=True):
        if dim not in numbers:
            stand_in = file.create_dataset(dim, (size,), ">f4", track_order=True)
            dimension(dim, stand_in, NO_ARRAY.format(size))
    # Several small saves to a chunk, or one plane of a large one.
    row = math.prod(shape) * part.dtype.itemsize
    chunks = (1, 1, *shape[1:]) if row > 2**24 else (max(1, 2**14 // row), *shape)
    if isinstance(part, Patch):  # a chunk that is never written takes no room, and reads as zeros
        chunks = (64, *(min(size, 7) for size in shape))
    array = file.create_dataset(
        name, (0, *shape), part.dtype, maxshape=(None, *shape), chunks=chunks, track_order=True
    )
    if dims == (name,):
        dimension(name, array, name)
    else:
        for axis, dim in enumerate(dims):
            array.dims[axis].attach_scale(file[dim])
    array.attrs[NUMBERS] = np.array([numbers[dim] for dim in dims], np.int32)
