"""Each save's tally over the batches so far, kept on disk for the next batch to add to."""

import io
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from meanfield.core.pieces import Pieces
from meanfield.particles.histograms import Histograms
from meanfield.particles.statistics import Tally

MEMORY_BYTES = 16 * 2**20


class Ledger:
    """Rows of one length, each a tally's arrays in NumPy's .npy format, one after another."""

    def __init__(self, rows: Any = ()):
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._length = self._width = 0
        for row in rows:
            self._write(self._length, row.tobytes())

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Tally:
        row = io.BytesIO(self._read(index))
        replicas, origin, sums, extremes, traces, span, marginals, joints = (
            np.load(row) for _ in range(8)
        )
        counts = Histograms(span, list(marginals), list(joints))
        return Tally(int(replicas), origin, sums, extremes, counts, traces)

    def __setitem__(self, index: int, tally: Tally) -> None:
        row, (span, *counts) = io.BytesIO(), tally.histograms
        for part in (*tally[:4], tally.traces, span, *(np.array(c, float) for c in counts)):
            np.save(row, np.asarray(part, order="C"))
        self._write(index, row.getvalue())

    def rows(self) -> Pieces:
        def each() -> Iterator[np.ndarray]:
            for index in range(self._length):
                yield np.frombuffer(self._read(index), np.uint8)[None]

        return Pieces((self._length, self._width), np.dtype(np.uint8), each())

    def close(self) -> None:
        self._file.close()

    def _read(self, index: int) -> bytes:
        self._file.seek(index * self._width)
        return self._file.read(self._width)

    def _write(self, index: int, row: bytes) -> None:
        assert self._width in (0, len(row))
        self._length, self._width = max(self._length, index + 1), len(row)
        self._file.seek(index * self._width)
        self._file.write(row)
