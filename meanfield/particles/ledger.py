"""Each save's tally over the batches so far, kept on disk for the next batch to add to."""

import contextlib
import io
import tempfile
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from meanfield.backend.parallel import Pieces
from meanfield.particles.histograms import GROUPS, Histograms
from meanfield.particles.statistics import Tally
from meanfield.storage import files


class Ledger:
    """The tally of each save, in a temporary file.

    As in a checkpoint's `tallies`, each row holds the arrays of each population's tally in turn,
    in the .npy format. `measures` is the fewest that each must have.
    """

    def __init__(self, groups: int, measures: Sequence[int], rows: Any = ()):
        self._groups, self._measures = groups, measures
        self._opened = contextlib.ExitStack()
        self._rows: Any = np.zeros((0, 0), np.uint8)
        for index, row in enumerate(rows):
            self[index] = self._decoded(row)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> list[Tally]:
        return self._decoded(self._rows[index])

    def _decoded(self, stored: np.ndarray) -> list[Tally]:
        row, found = io.BytesIO(stored.tobytes()), []
        for measures in self._measures:
            replicas, origin, sums, extremes, traces, span, marginals, joints = (
                np.load(row) for _ in range(8)
            )
            missing = (0, max(measures - origin.size, 0))  # earlier releases measured less
            origin, sums = (
                np.pad(origin, missing),
                np.pad(sums, [(0, 0), missing], constant_values=np.nan),
            )
            bins = marginals.shape[-1]
            counts = Histograms(span, marginals[:, : self._groups], joints.reshape(-1, bins, bins))
            found.append(Tally(int(replicas), origin, sums, extremes, counts, traces))
        return found

    def __setitem__(self, index: int, tallies: Sequence[Tally]) -> None:
        row = io.BytesIO()
        for tally in tallies:
            span, marginals, joints = tally.histograms
            marginals = np.pad(marginals, [(0, 0), (0, GROUPS - self._groups), (0, 0)])
            counts = marginals.astype(float), joints.astype(float)
            for part in (*tally[:4], tally.traces, span, *counts):
                np.save(row, np.asarray(part, order="C"))
        self._write(index, np.frombuffer(row.getvalue(), np.uint8))

    def rows(self) -> Pieces:
        return Pieces(self._rows.shape, self._rows.dtype, (row[None] for row in self._rows))

    def close(self) -> None:
        self._opened.close()

    def _write(self, index: int, row: np.ndarray) -> None:
        if not len(self):
            self._stream = self._opened.enter_context(files.scratch())
            self._rows = self._opened.enter_context(h5py.File(self._stream, "w")).create_dataset(
                "tallies", (0, row.size), row.dtype, maxshape=(None, row.size), chunks=(1, row.size)
            )
        self._rows.resize(max(len(self), index + 1), axis=0)
        self._rows[index] = row
        self._rows.flush()
        self._stream.require_sound(tempfile.gettempdir())
